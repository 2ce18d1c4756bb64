/* As much of 64-bit Windows's pyconfig.h as an extension needs in order to compile. */
#ifndef Py_CONFIG_H
#define Py_CONFIG_H

#include <io.h>
#include <sys/types.h>

#define MS_WINDOWS
#define MS_WIN32
#define MS_WIN64
#define NT_THREADS
#define Py_ENABLE_SHARED
#define HAVE_DECLSPEC_DLL
#define HAVE_ERRNO_H
#define HAVE_STDDEF_H
#define HAVE_SSIZE_T 1

#define SIZEOF_SHORT 2
#define SIZEOF_INT 4
#define SIZEOF_LONG 4
#define SIZEOF_LONG_LONG 8
#define SIZEOF_SIZE_T 8
#define SIZEOF_VOID_P 8
#define SIZEOF_WCHAR_T 2

#endif
