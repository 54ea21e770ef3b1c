// The module that says which build of the kernels to load. Without pybind11 it compiles at once.
#include "cpu.hpp"

#include <Python.h>

// NOLINTNEXTLINE(bugprone-reserved-identifier,readability-identifier-naming): Python's name for it
PyMODINIT_FUNC PyInit__cpu() {
  static PyModuleDef definition{
      PyModuleDef_HEAD_INIT, "_cpu", nullptr, 0, nullptr, nullptr, nullptr, nullptr, nullptr};
  PyObject* made = PyModule_Create(&definition);
  PyObject* answer = arpanel::python::cpu_has_avx2() ? Py_True : Py_False;
  if (made != nullptr && PyModule_AddObjectRef(made, "has_avx2", answer) < 0) Py_CLEAR(made);
  return made;
}
