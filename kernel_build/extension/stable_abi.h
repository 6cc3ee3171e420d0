/* The few parts of Python's stable ABI (3.11 and later, 64 bits) that module.c uses.
 *
 * The ABI fixes these layouts and signatures for good. Declaring them here means that a build needs no Python headers,
 * which many machines lack, and that one machine can build for every platform. link.py reads the FROM_PYTHON lines.
 */

#ifdef _WIN32
#define FROM_PYTHON extern __declspec(dllimport)
#define TO_PYTHON __declspec(dllexport)
#else
#define FROM_PYTHON extern
#define TO_PYTHON __attribute__((visibility("default")))
#endif

#define NULL ((void *)0)
typedef __PTRDIFF_TYPE__ Py_ssize_t;
_Static_assert(sizeof(Py_ssize_t) == 8, "the kernels are built for 64-bit platforms only");

typedef struct {
    Py_ssize_t ob_refcnt;
    void *ob_type;
} PyObject;

typedef struct {
    const char *ml_name;
    PyObject *(*ml_meth)(void); /* its true type follows from the flags */
    int ml_flags;
    const char *ml_doc;
} PyMethodDef;
enum { METH_VARARGS = 0x1, METH_NOARGS = 0x4, METH_FASTCALL = 0x80 };

typedef struct {
    PyObject ob_base;
    void *m_init;
    Py_ssize_t m_index;
    PyObject *m_copy;
    const char *m_name, *m_doc;
    Py_ssize_t m_size;
    PyMethodDef *m_methods;
    void *m_slots, *m_traverse, *m_clear, *m_free;
} PyModuleDef;

typedef struct {
    void *buf;
    PyObject *obj;
    Py_ssize_t len, itemsize;
    int readonly, ndim;
    char *format;
    Py_ssize_t *shape, *strides, *suboffsets;
    void *internal;
} Py_buffer;
enum { PyBUF_RECORDS_RO = 0x1C }; /* asks for the format, the shape and the strides */

FROM_PYTHON PyObject *PyExc_KeyError;
FROM_PYTHON PyObject *PyExc_RuntimeError;
FROM_PYTHON PyObject *PyExc_TypeError;

FROM_PYTHON int PyBuffer_IsContiguous(const Py_buffer *, char order);
FROM_PYTHON void PyBuffer_Release(Py_buffer *);
FROM_PYTHON PyObject *PyBool_FromLong(long);
FROM_PYTHON PyObject *PyCFunction_NewEx(PyMethodDef *, PyObject *self, PyObject *module);
FROM_PYTHON PyObject *PyDict_New(void);
FROM_PYTHON int PyDict_SetItemString(PyObject *, const char *, PyObject *);
FROM_PYTHON int PyArg_ParseTuple(PyObject *, const char *, ...);
FROM_PYTHON void PyErr_Clear(void);
FROM_PYTHON PyObject *PyErr_Format(PyObject *, const char *, ...);
FROM_PYTHON PyObject *PyErr_Occurred(void);
FROM_PYTHON void PyEval_RestoreThread(void *);
FROM_PYTHON void *PyEval_SaveThread(void);
FROM_PYTHON double PyFloat_AsDouble(PyObject *);
FROM_PYTHON PyObject *PyFloat_FromDouble(double);
FROM_PYTHON long long PyLong_AsLongLong(PyObject *);
FROM_PYTHON PyObject *PyLong_FromLongLong(long long);
FROM_PYTHON PyObject *PyModuleDef_Init(PyModuleDef *);
FROM_PYTHON PyObject *PyObject_CallMethod(PyObject *, const char *name, const char *format, ...);
FROM_PYTHON int PyObject_GetBuffer(PyObject *, Py_buffer *, int flags);
FROM_PYTHON int PyObject_IsTrue(PyObject *);
FROM_PYTHON PyObject *PyTuple_New(Py_ssize_t);
FROM_PYTHON int PyTuple_SetItem(PyObject *, Py_ssize_t, PyObject *);
FROM_PYTHON PyObject *PyUnicode_FromString(const char *);
FROM_PYTHON PyObject *Py_BuildValue(const char *, ...);
FROM_PYTHON void Py_DecRef(PyObject *);
