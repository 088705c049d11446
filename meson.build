project(
  'markovgls', 'c', 'cython',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('src/_kernels')

install_subdir(
  'src/markovgls',
  install_dir: py.get_install_dir(),
  exclude_directories: [
    '__pycache__', '_covariance/__pycache__', '_engines/__pycache__', '_inputs/__pycache__',
    '_products/__pycache__',
  ],
)
