modules = [
  'complete',
  'degree',
  'derivative',
  'group_l2',
  'isotropic',
  'sorted_l1',
  'tv1d',
  'tv1d_lanes',
]

home = 'fusedprox/_kernels' / folder
py.install_sources('__init__.py', subdir: home)
foreach name : modules
  flags = name == 'sorted_l1' ? unrolled : []
  py.extension_module(name, name + '.pyx', c_args: flags, kwargs: kernel_options, subdir: home)
  py.install_sources(name + '.pyi', subdir: home)
endforeach
