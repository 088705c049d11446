cc = meson.get_compiler('c')

cython_args = [
  '-Xboundscheck=' + (get_option('boundscheck') ? 'True' : 'False'),
  '-Xwraparound=False', '-Xcdivision=True', '-Xinitializedcheck=False', '-Xinfer_types=False',
  '-I', meson.current_source_dir(), '-I', meson.project_source_root() / 'src/markovgls/include',
]
# No -ffast-math: NaN must propagate, and the host's floating-point mode must stay as it is.
c_args = ['-fno-math-errno', '-fno-strict-aliasing']
# Small windows are unrolled whole, which needs forced inlining and a larger allowance.
lane_args = c_args + ['-DCYTHON_INLINE=inline __attribute__((always_inline))']
if cc.get_id() == 'gcc'
  lane_args += ['--param=max-completely-peeled-insns=800', '-fno-tree-loop-distribute-patterns',
                '-fno-tree-vectorize']
endif
lane_args += ['-ffunction-sections', '-fdata-sections', '-ffp-contract=fast']

scalar_args = c_args + ['-ffp-contract=off']
modules = {'baseline': lane_args, 'scalar': scalar_args, 'climber': scalar_args}
if host_machine.cpu_family() == 'x86_64'
  fused_args = lane_args + ['-mfma']
  modules += {
    'avx2': fused_args + ['-mavx2', '-DMGLS_AVX2'],
    'avx512': fused_args + ['-mavx512f', '-mavx512dq', '-mavx512vl', '-DMGLS_AVX512'],
  }
endif

headers = include_directories('simd', '../markovgls/include')
libm = cc.find_library('m', required: false)
limited = get_option('python.allow_limited_api') ? ['-DPy_LIMITED_API=0x030b0000'] : []
paths = []
foreach name, args : modules
  compiled = static_library(
    name, name + '.pyx',
    c_args: args + limited + ['-DMGLS_ENTRY=mgls_' + name],
    cython_args: cython_args + ['--module-name', 'markovgls._kernels.' + name],
    include_directories: headers,
    dependencies: [libm, py.dependency()],
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
  py.extension_module(
    name,
    link_whole: compiled,
    link_language: 'c',
    limited_api: '3.11',
    install: true,
    subdir: 'markovgls/_kernels',
  )
  if name not in ['scalar', 'climber']
    paths += compiled
  endif
endforeach

# Cython gives each path a helper of one name, which the library does not keep. The sanitizers'
# tables would keep every function alive, and with them the need for Python.
if host_machine.system() == 'linux' and get_option('b_sanitize') == 'none'
  shared_library(
    'markovgls', 'native/library.c',
    link_with: paths,
    include_directories: headers,
    dependencies: libm,
    link_args: [
      '-Wl,--gc-sections', '-Wl,--allow-multiple-definition',
      '-Wl,--version-script=' + meson.current_source_dir() / 'native/library.map',
    ],
    install: true,
    install_dir: py.get_install_dir() / 'markovgls/_kernels',
  )
endif

py.install_sources('__init__.py', subdir: 'markovgls/_kernels')
