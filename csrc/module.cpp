// The kernels are called through ctypes. This only makes each library a valid, empty module.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "kernels", nullptr, 0, nullptr, nullptr, nullptr, nullptr, nullptr};

PyMODINIT_FUNC PyInit__cpu() { return PyModuleDef_Init(&definition); }
PyMODINIT_FUNC PyInit__cuda() { return PyModuleDef_Init(&definition); }
