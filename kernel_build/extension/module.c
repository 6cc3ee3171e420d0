/* The extension module esndist.runtime._kernels. It checks a kernel's arguments, releases the GIL and calls it. */

#include "stable_abi.h"

#include "processor.h"

typedef enum { VOID, BOOLEAN, INT64, FLOAT32, FLOAT64 } Type;
static const char *const TYPE_NAMES[] = {"None", "bool", "int64", "float32", "float64"};

/* One argument as an entry point reads it (see translate.py): a number, or a C-contiguous array. */
typedef struct {
    union {
        double real;
        long long integer;
        void *data;
    };
    long long shape[3];
} Slot;
typedef int Entry(const Slot *arguments, Slot *result);

typedef struct {
    const char *name;
    Type type;
    int axes, writable;
} Argument;

typedef struct {
    const char *name;
    Type result;
    int count;
    const Argument *arguments;
    Entry *entries[3]; /* by instruction set */
} Kernel;

typedef struct {
    const char *path;
    unsigned checksum;
} Source;

#include "table.h" /* link.py writes it. It defines KERNELS, SOURCES, INSTRUCTION_SETS and MOST_ARGUMENTS. */

#define LENGTH(array) ((int)(sizeof(array) / sizeof *(array)))

static int same_text(const char *a, const char *b) {
    while (*a && *a == *b) a++, b++;
    return *a == *b;
}

/* Whether the buffer holds numbers of this type, in this machine's byte order. */
static int holds(const Py_buffer *view, Type type) {
    const char *code = view->format ? view->format : "B";
    if (*code == '@' || *code == '=') code++;
    if (type == INT64) return view->itemsize == 8 && (same_text(code, "l") || same_text(code, "q"));
    return same_text(code, type == FLOAT32 ? "f" : "d");
}

static int is_contiguous_and_aligned(const Py_buffer *view) {
    return PyBuffer_IsContiguous(view, 'C') && (view->len == 0 || (Py_ssize_t)view->buf % view->itemsize == 0);
}

/* Take hold of an array's memory, if it is what the kernel declares. An input in another layout is copied first. */
static int acquire(PyObject *given, const Argument *argument, int may_copy, Py_buffer *view) {
    if (PyObject_GetBuffer(given, view, PyBUF_RECORDS_RO) != 0) return 0;
    int right_kind = view->ndim == argument->axes && holds(view, argument->type);
    if (right_kind && is_contiguous_and_aligned(view) && !(argument->writable && view->readonly)) return 1;
    PyBuffer_Release(view);
    if (!right_kind || !may_copy) return 0;
    PyObject *copy = PyObject_CallMethod(given, "copy", "s", "C");
    if (!copy) return -1;
    int acquired = acquire(copy, argument, 0, view);
    Py_DecRef(copy); /* the view keeps it alive */
    return acquired;
}

/* Fill a slot, and for an array its view, which the caller must release. On failure, raise and return zero. */
static int unpack(const Kernel *kernel, int position, PyObject *given, Slot *slot, Py_buffer *view) {
    const Argument *argument = &kernel->arguments[position];
    if (argument->axes == 0) {
        if (argument->type == FLOAT64) slot->real = PyFloat_AsDouble(given);
        else slot->integer = argument->type == INT64 ? PyLong_AsLongLong(given) : PyObject_IsTrue(given);
        if (!PyErr_Occurred()) return 1;
        PyErr_Clear();
        PyErr_Format(PyExc_TypeError, "%s: %s must be one %s", kernel->name, argument->name, TYPE_NAMES[argument->type]);
        return 0;
    }
    int acquired = acquire(given, argument, !argument->writable, view);
    if (acquired < 0) return 0; /* the copy failed, and has raised */
    if (!acquired) {
        PyErr_Clear();
        PyErr_Format(PyExc_TypeError, "%s: %s must be %s array of %s with ndim = %d", kernel->name, argument->name,
                     argument->writable ? "a writable, C-contiguous" : "an", TYPE_NAMES[argument->type],
                     argument->axes);
        return 0;
    }
    slot->data = view->buf;
    for (int axis = 0; axis < argument->axes; axis++) slot->shape[axis] = view->shape[axis];
    return 1;
}

static PyObject *run(const Kernel *kernel, int instruction_set, const Slot *slots) {
    Slot result;
    void *thread = PyEval_SaveThread();
    int raised = kernel->entries[instruction_set](slots, &result);
    PyEval_RestoreThread(thread);
    if (raised) return PyErr_Format(PyExc_RuntimeError, "%s raised an error; ESNDIST_KERNELS=jit shows it", kernel->name);
    switch (kernel->result) {
        case FLOAT64: return PyFloat_FromDouble(result.real);
        case INT64: return PyLong_FromLongLong(result.integer);
        case BOOLEAN: return PyBool_FromLong(result.integer != 0);
        default: return Py_BuildValue(""); /* None */
    }
}

/* The function that Python calls. `self` is the number kernel * LENGTH(INSTRUCTION_SETS) + instruction set. */
static PyObject *call(PyObject *self, PyObject *const *given, Py_ssize_t count) {
    int number = (int)PyLong_AsLongLong(self);
    const Kernel *kernel = &KERNELS[number / LENGTH(INSTRUCTION_SETS)];
    if (count != kernel->count)
        return PyErr_Format(PyExc_TypeError, "%s takes %d arguments, got %zd", kernel->name, kernel->count, count);
    Slot slots[MOST_ARGUMENTS];
    Py_buffer views[MOST_ARGUMENTS];
    int done = 0;
    while (done < count && unpack(kernel, done, given[done], &slots[done], &views[done])) done++;
    PyObject *result = done == count ? run(kernel, number % LENGTH(INSTRUCTION_SETS), slots) : NULL;
    while (done--)
        if (kernel->arguments[done].axes) PyBuffer_Release(&views[done]);
    return result;
}

static PyMethodDef CALL = {"kernel", (PyObject * (*)(void)) call, METH_FASTCALL, NULL};

static PyObject *find_kernel(PyObject *module, PyObject *given) {
    const char *name, *instruction_set;
    if (!PyArg_ParseTuple(given, "ss", &name, &instruction_set)) return NULL;
    for (int set = usable_instruction_sets() - 1; set >= 0; set--)
        for (int k = 0; k < LENGTH(KERNELS); k++)
            if (same_text(INSTRUCTION_SETS[set], instruction_set) && same_text(KERNELS[k].name, name)) {
                PyObject *self = PyLong_FromLongLong(k * LENGTH(INSTRUCTION_SETS) + set);
                PyObject *function = self ? PyCFunction_NewEx(&CALL, self, NULL) : NULL;
                Py_DecRef(self);
                return function;
            }
    return PyErr_Format(PyExc_KeyError, "this machine has no kernel %s for %s", name, instruction_set);
}

static PyObject *instruction_sets(PyObject *module, PyObject *none) {
    int count = usable_instruction_sets();
    PyObject *names = PyTuple_New(count);
    for (int set = 0; names && set < count; set++) {
        PyObject *name = PyUnicode_FromString(INSTRUCTION_SETS[set]);
        if (!name || PyTuple_SetItem(names, set, name) != 0) return Py_DecRef(names), NULL;
    }
    return names;
}

static PyObject *sources(PyObject *module, PyObject *none) {
    PyObject *checksums = PyDict_New();
    for (int i = 0; checksums && i < LENGTH(SOURCES); i++) {
        PyObject *checksum = PyLong_FromLongLong(SOURCES[i].checksum);
        int failed = !checksum || PyDict_SetItemString(checksums, SOURCES[i].path, checksum) != 0;
        Py_DecRef(checksum);
        if (failed) return Py_DecRef(checksums), NULL;
    }
    return checksums;
}

static PyMethodDef FUNCTIONS[] = {
    {"kernel", (PyObject * (*)(void)) find_kernel, METH_VARARGS, "kernel(name, instruction_set): that function."},
    {"instruction_sets", (PyObject * (*)(void)) instruction_sets, METH_NOARGS, "Those that run here, the best last."},
    {"sources", (PyObject * (*)(void)) sources, METH_NOARGS, "The CRC-32 of each file that the kernels came from."},
    {NULL},
};

static PyModuleDef MODULE = {.ob_base = {.ob_refcnt = 1}, .m_name = "_kernels", .m_methods = FUNCTIONS};

TO_PYTHON PyObject *PyInit__kernels(void) { return PyModuleDef_Init(&MODULE); }
