project(
  'fusedprox', 'c',
  version: '0.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
cython = find_program('cython', 'cython3', native: true, version: '>=3.1.2')

checked = get_option('boundscheck') ? 'True' : 'False'
cython_options = [
  '-3',
  '--fast-fail',
  '--include-dir=' + meson.current_build_dir(),
  '-Xboundscheck=' + checked,
  '-Xinitializedcheck=' + checked,
  '-Xwraparound=False',
  '-Xcdivision=True',
  '-Xauto_pickle=False',
  '-Xautotestdict=False',
  # One copy of Cython's memoryview code serves every extension.
  '--shared=fusedprox._kernels._cyutility',
]

# A custom target's command, which turns each of its .pyx inputs into a .c output.
# The script is not marked executable, so that meson runs it with its own interpreter.
translate = [
  find_program('tools/translate.py'), '@OUTDIR@', '@PRIVATE_DIR@', '@DEPFILE@', '@INPUT@',
  '--', cython, cython_options,
]

# Without contraction, the vector and the portable form of a loop give the same bits.
# The other two flags change no result; they let the compiler vectorise sqrt and selects.
add_project_arguments(
  cc.get_supported_arguments('-ffp-contract=off', '-fno-math-errno', '-fno-trapping-math'),
  '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION',
  get_option('boundscheck') ? [] : ['-DCYTHON_WITHOUT_ASSERTIONS'],
  language: 'c',
)

# Relative where possible: meson refuses an absolute path into the source tree, where a
# virtual environment often lives.
numpy_include = run_command(py, '-c', '''
import os, numpy
try:
    print(os.path.relpath(numpy.get_include()))
except ValueError:
    print(numpy.get_include())
''', check: true).stdout().strip()

kernel_dependency = declare_dependency(
  include_directories: include_directories(numpy_include, 'fusedprox/_kernels'),
  dependencies: cc.find_library('m', required: false),
)

# SciPy can be built on a BLAS with 64-bit integers, and its Cython interface then names
# the type. Releases that do not name it always use int.
names_blas_int = run_command(py, '-c', '''
import importlib.util, pathlib
folder = pathlib.Path(importlib.util.find_spec("scipy").origin).parent
print("blas_int" in (folder / "linalg" / "cython_blas.pxd").read_text())
''', check: true).stdout().strip() == 'True'
configure_file(
  input: 'fusedprox/_kernels/linalg/blas_integer.pxd.in',
  output: 'blas_integer.pxd',
  configuration: {
    'DECLARATION': names_blas_int ? 'from scipy.linalg.cython_blas cimport blas_int' : 'ctypedef int blas_int',
  },
)

kernel_options = {'dependencies': kernel_dependency, 'install': true}

subdir('fusedprox')
