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

modules = {'baseline': lane_args, 'scalar': c_args + ['-ffp-contract=off']}
if host_machine.cpu_family() == 'x86_64'
  fused_args = lane_args + ['-mfma', '-ffp-contract=fast']
  modules += {
    'avx2': fused_args + ['-mavx2', '-DMGLS_AVX2'],
    'avx512': fused_args + ['-mavx512f', '-mavx512dq', '-mavx512vl', '-DMGLS_AVX512'],
  }
endif

foreach name, args : modules
  py.extension_module(
    name, name + '.pyx',
    c_args: args,
    cython_args: cython_args + ['--module-name', 'markovgls._kernels.' + name],
    include_directories: include_directories('simd', '../markovgls/include'),
    dependencies: cc.find_library('m', required: false),
    install: true,
    subdir: 'markovgls/_kernels',
  )
endforeach

py.install_sources('__init__.py', subdir: 'markovgls/_kernels')
