# From the innermost layer outward: a folder may cimport only from those before it.
folders = [
  'core',
  'linalg',
  'flow',
  'prox',
  'graph_tv',
  'glm',
  'paths',
  'clustering',
  'regression',
  'covariance',
  'signals',
]

py.install_sources('__init__.py', subdir: 'fusedprox/_kernels')

cyutility = custom_target(
  output: '_cyutility.c',
  command: [cython, '-3', '--generate-shared=@OUTPUT@'],
)
py.extension_module('_cyutility', cyutility, install: true, subdir: 'fusedprox/_kernels')

# For kernels whose loops are so short that counting is a fifth of their work.
unrolled = ['sort', 'sorted_l1']
unroll = cc.get_supported_arguments('-funroll-loops')

# Each folder's meson.build lists its `modules`. No two folders may use the same name.
foreach folder : folders
  subdir(folder)
  home = 'fusedprox/_kernels' / folder
  py.install_sources(folder / '__init__.py', subdir: home)

  sources = []
  outputs = []
  foreach name : modules
    sources += folder / name + '.pyx'
    outputs += name + '.c'
    py.install_sources(folder / name + '.pyi', subdir: home)
  endforeach
  translated = custom_target(
    folder, input: sources, output: outputs, depfile: folder + '.d', command: translate,
  )

  foreach index : range(modules.length())
    name = modules[index]
    py.extension_module(
      name, translated[index],
      c_args: name in unrolled ? unroll : [], kwargs: kernel_options, subdir: home,
    )
  endforeach
endforeach
