cc = meson.get_compiler('c')
fs = import('fs')
destination = py.get_install_dir() / 'funnystrom_core'

# SciPy 1.18 names the integer type of its BLAS; before that it is `int`.
has_blas_int = run_command(
  py, '-c',
  '''import importlib.util, pathlib
scipy = pathlib.Path(importlib.util.find_spec("scipy").origin).parent
print("blas_int" in (scipy / "linalg" / "cython_blas.pxd").read_text())''',
  check: true,
).stdout().strip() == 'True'
configure_file(
  input: 'blas_integer.pxd.in',
  output: 'blas_integer.pxd',
  configuration: {
    'DEFINITION': has_blas_int ? 'from scipy.linalg.cython_blas cimport blas_int' : 'ctypedef int blas_int',
  },
)

# The innermost loops are compiled once for each instruction set and precision.
instruction_sets = {'baseline': ['-DVECTOR_BYTES=16']}
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {
    'avx2': ['-DVECTOR_BYTES=32', '-mavx2', '-mfma'],
    'avx512': ['-DVECTOR_BYTES=64', '-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma'],
  }
endif
loops = []
foreach name, flags : instruction_sets
  flags += ['-DISA=' + name, '-fno-math-errno', '-fno-trapping-math', '-fopenmp-simd']
  # No fused multiply-add in the draw: it gives the same bits on every processor.
  loops += static_library('draw_' + name, 'simd/draw.c', c_args: flags + ['-ffp-contract=off'])
  foreach real : ['float', 'double']
    loops += static_library(
      f'@real@_@name@', 'simd/loops.c',
      c_args: flags + ['-ffp-contract=fast', '-DREAL=' + real, '-DREAL_IS_' + real.to_upper()],
    )
  endforeach
endforeach

checked = get_option('boundscheck') ? 'True' : 'False'
cython_args = [
  '-X', f'boundscheck=@checked@,initializedcheck=@checked@,wraparound=False,cdivision=True',
  '-I', meson.project_source_root(),
  '-I', meson.current_build_dir(),
]
modules = [
  'dispatch', 'draw', 'kernel', 'panels', 'recurrence', 'running', 'scan', 'small', 'sparse',
  'spectra', 'tridiagonal', 'walks',
]
# The kernels of factorisations.
modules += [
  'elimination', 'inverse_rows', 'separators', 'substitution', 'supernodal', 'takahashi',
  'triangles',
]
# The kernels over trees and neighbourhoods of points.
modules += ['expansions', 'groups', 'partition', 'slopes']
foreach name : modules
  py.extension_module(
    name,
    name == 'dispatch' ? [name + '.pyx', 'simd/select.c'] : [name + '.pyx'],
    cython_args: cython_args,
    include_directories: 'simd',
    link_with: name == 'dispatch' ? loops : [],
    dependencies: cc.find_library('m', required: false),
    subdir: 'funnystrom_core',
    install: true,
  )
  py.install_sources(name + '.pyi', subdir: 'funnystrom_core')
endforeach

py.install_sources(
  'arrays.py', 'axes.py', 'cholesky.py', 'eigenpairs.py', 'factor.py', 'libraries.py', 'limits.py',
  'pool.py', 'py.typed', 'tall.py', 'threads.py',
  subdir: 'funnystrom_core',
)

# Only the installed package has an __init__.py. Without one this folder is at most a namespace
# package, which Python passes over, so it cannot shadow the compiled one.
fs.copyfile(
  '__init__.pyi', '__init__.py',
  install: true, install_dir: destination, install_tag: 'python-runtime',
)
