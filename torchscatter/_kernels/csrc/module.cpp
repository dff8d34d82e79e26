// The Python binding. It knows nothing of torch: gate.py gives it addresses and strides.
#include <Python.h>

#include <chrono>

#include "call.h"

namespace torchscatter {
namespace {

using Kernels = void (*)(const Call&);
struct PythonError : std::exception {};

// What this processor can run, the best first.
std::vector<std::pair<std::string, Kernels>> supported() {
  std::vector<std::pair<std::string, Kernels>> sets;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
    sets.emplace_back("avx512", avx512::run);
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    sets.emplace_back("avx2", avx2::run);
  }
#endif
  sets.emplace_back("portable", portable::run);
  return sets;
}

Argument read_argument(PyObject* value) {
  Argument argument;
  if (PyTuple_Check(value) && PyTuple_Size(value) > 1) {
    argument.data = PyLong_AsVoidPtr(PyTuple_GetItem(value, 0));
    for (Py_ssize_t axis = 1; axis < PyTuple_Size(value); ++axis) {
      argument.strides.push_back(PyLong_AsLongLong(PyTuple_GetItem(value, axis)));
    }
  } else if (value != Py_None) {
    argument.number = PyFloat_AsDouble(value);
  }
  if (PyErr_Occurred()) throw PythonError();
  return argument;
}

// Lets other Python threads run, but comes back now and then to see to signals.
class WithoutGil {
 public:
  WithoutGil() : state_(PyEval_SaveThread()) {}
  ~WithoutGil() { PyEval_RestoreThread(state_); }

  bool is_interrupted() {
    if (std::this_thread::get_id() == caller_ && !interrupted_ && Clock::now() > next_) {
      PyEval_RestoreThread(state_);
      interrupted_ = PyErr_CheckSignals() != 0;
      state_ = PyEval_SaveThread();
      next_ = Clock::now() + kPeriod;
    }
    return interrupted_;
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPeriod{50};
  PyThreadState* state_;
  std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_ = Clock::now() + kPeriod;
  std::atomic<bool> interrupted_{false};
};

template <class Function>
void set_address(Function& function, unsigned long long address) {
  function = reinterpret_cast<Function>(static_cast<std::uintptr_t>(address));
}

void run_or_throw(PyObject* args) {
  const char *instruction_set, *routine;
  unsigned long long parallel, number, count;
  PyObject *named, *key, *value;
  if (!PyArg_ParseTuple(args, "ss(KKK)O!", &instruction_set, &routine, &parallel, &number, &count,
                        &PyDict_Type, &named)) {
    throw PythonError();
  }
  Call call;
  call.routine = routine;
  set_address(call.pool.parallel, parallel);
  set_address(call.pool.thread_number, number);
  set_address(call.pool.thread_count, count);
  for (Py_ssize_t place = 0; PyDict_Next(named, &place, &key, &value);) {
    const char* name = PyUnicode_AsUTF8AndSize(key, nullptr);
    if (!name) throw PythonError();
    call.arguments[name] = read_argument(value);
  }
  for (const auto& [name, kernels] : supported()) {
    if (name != instruction_set) continue;
    WithoutGil released;
    call.is_interrupted = [&] { return released.is_interrupted(); };
    return kernels(call);
  }
  throw std::invalid_argument("This processor lacks that instruction set.");
}

PyObject* run(PyObject*, PyObject* args) {
  try {
    run_or_throw(args);
    return Py_BuildValue("");
  } catch (const std::bad_alloc&) {
    PyErr_SetString(PyExc_MemoryError, "The fit ran out of memory. Pass fewer rows or features.");
  } catch (const std::exception& error) {
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_RuntimeError, error.what());
  }
  return nullptr;
}

PyObject* instruction_sets(PyObject*, PyObject*) {
  std::string names;
  for (const auto& set : supported()) names += set.first + " ";
  return PyUnicode_FromString(names.c_str());
}

PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, "run(instruction_set, routine, pool, arguments)"},
    {"instruction_sets", instruction_sets, METH_NOARGS, "Those of this processor, best first."},
    {},
};
PyModuleDef module = {
    PyModuleDef_HEAD_INIT, "_native", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace torchscatter

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&torchscatter::module); }
