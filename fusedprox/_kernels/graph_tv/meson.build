modules = [
  'cda',
  'engine',
  'exact_part',
  'exact_stage',
  'problem',
  'threads',
  'warm_copy',
  'warm_forest',
  'warm_start',
  'warm_sweeps',
]

home = 'fusedprox/_kernels' / folder
py.install_sources('__init__.py', subdir: home)
foreach name : modules
  py.extension_module(name, name + '.pyx', kwargs: kernel_options, subdir: home)
  py.install_sources(name + '.pyi', subdir: home)
endforeach
