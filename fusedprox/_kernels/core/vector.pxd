# NumPy arrays as raw pointers, for calls too short to pay for a memoryview.
cimport numpy as cnp


cdef inline bint is_plain_vector(object array, int type_number) noexcept:
    # Whether it is a 1-D ndarray of that type: native, aligned and contiguous.
    return (
        type(array) is cnp.ndarray
        and cnp.PyArray_NDIM(array) == 1
        and cnp.PyArray_TYPE(array) == type_number
        and cnp.PyArray_ISCARRAY_RO(array)
    )


cdef inline void* data_or_null(cnp.ndarray array) noexcept:
    return NULL if array is None else cnp.PyArray_DATA(array)
