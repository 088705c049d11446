project(
  'markovgls', 'c', 'cython',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('src/_kernels')

caches = ['__pycache__']
foreach folder : [
  'convert', 'covariance', 'engines', 'estimation', 'inputs', 'linalg', 'prediction', 'products',
  'results', 'runtime', 'solve', 'state', 'streaming',
]
  caches += '_' + folder / '__pycache__'
endforeach

install_subdir(
  'src/markovgls',
  install_dir: py.get_install_dir(),
  exclude_directories: caches,
)
