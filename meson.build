project(
  'funnystrom', 'c', 'cython',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('funnystrom_core')
install_subdir(
  'src/funnystrom',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
)
