/* SciPy's BLAS and LAPACK, looked up when a module is imported.

   SciPy is built with integers of 32 bits or of 64 (ILP64), and its routines say which in their
   signatures. Reading that at run time lets one wheel serve both, and be built without SciPy. */
#include <Python.h>
#include <stdint.h>
#include <string.h>

typedef union { int32_t narrow; int64_t wide; } blas_int;

enum { GEMM = 0, GEMV = 4, DAXPY = 8, DDOT, DBDSQR, BLAS_ROUTINES };

static void *blas_routines[BLAS_ROUTINES];
static int blas_is_wide;

/* The address of a number, as Fortran takes it. */
#define INTEGER(value) \
    (blas_is_wide ? &(blas_int){.wide = (value)} : &(blas_int){.narrow = (int32_t)(value)})

static inline int is_nonzero(const blas_int *value)
{
    return blas_is_wide ? value->wide != 0 : value->narrow != 0;
}

static int import_routine(int place, const char *module_name, const char *name)
{
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *table = module ? PyObject_GetAttrString(module, "__pyx_capi__") : NULL;
    PyObject *capsule = table ? PyMapping_GetItemString(table, name) : NULL;
    const char *signature = capsule ? PyCapsule_GetName(capsule) : NULL;
    if (signature) {
        blas_is_wide = strstr(signature, "int64_t") != NULL;
        blas_routines[place] = PyCapsule_GetPointer(capsule, signature);
    }
    Py_XDECREF(capsule);
    Py_XDECREF(table);
    Py_XDECREF(module);
    return PyErr_Occurred() ? -1 : 0;
}

static int import_blas(void)
{
    static const char *names[] = {
        "sgemm", "dgemm", "cgemm", "zgemm", "sgemv", "dgemv", "cgemv", "zgemv", "daxpy", "ddot",
    };
    for (int place = 0; place < DBDSQR; place++)
        if (import_routine(place, "scipy.linalg.cython_blas", names[place]))
            return -1;
    return import_routine(DBDSQR, "scipy.linalg.cython_lapack", "dbdsqr");
}
