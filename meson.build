project(
  'funnystrom', 'c', 'cython',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('funnystrom_core')

# A working tree may hold bytecode, which has no place in a wheel.
caches = run_command(
  py, '-c',
  '''import glob, sys
print(*glob.glob("**/__pycache__", root_dir=sys.argv[1], recursive=True))''',
  meson.current_source_dir() / 'src/funnystrom',
  check: true,
).stdout().split()
install_subdir(
  'src/funnystrom',
  install_dir: py.get_install_dir(),
  exclude_directories: caches,
  install_tag: 'python-runtime',
)
