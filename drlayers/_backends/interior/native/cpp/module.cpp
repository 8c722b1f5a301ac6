// The Python module: it replays a tape for each problem of a batch. It uses Python's stable interface and none of
// torch.
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <atomic>
#include <chrono>
#include <memory>
#include <new>
#include <string>
#include <thread>

#include "machine.hpp"

namespace drlayers {
namespace {

const std::vector<Machine> MACHINES = machines();
constexpr auto BETWEEN_SIGNAL_CHECKS = std::chrono::milliseconds(50);
constexpr std::size_t CACHE_LINE = 64;

// Problem i's part of a contiguous tensor is `size` doubles from data + i·size. Its place in the arena is `offset`.
struct Transfer {
  std::int64_t address, offset, size;

  double* data(Index problem) const { return reinterpret_cast<double*>(address) + problem * size; }
};

template <class Item>
std::vector<Item> unpacked(const char* bytes, Py_ssize_t length) {
  std::vector<Item> items(length / sizeof(Item));
  if (!items.empty()) std::memcpy(items.data(), bytes, items.size() * sizeof(Item));
  return items;
}

struct Job {
  Machine machine;
  std::vector<Instruction> code;
  std::vector<Transfer> constants, inputs, outputs;
  Index arena_size, batch;
  std::atomic<Index> next{0};

  // Takes problems until there are none left, or `go_on` says no.
  template <class Check>
  void work(double* memory, Check go_on) {
    void* start = memory;
    std::size_t room = memory_size() * sizeof(double);
    auto* arena = static_cast<double*>(std::align(CACHE_LINE, room - CACHE_LINE, start, room));
    for (const Transfer& each : constants) std::copy_n(each.data(0), each.size, arena + each.offset);
    for (Index problem = next++; problem < batch; problem = next++) {
      for (const Transfer& each : inputs) std::copy_n(each.data(problem), each.size, arena + each.offset);
      machine.run(code.data(), Index(code.size()), arena);
      for (const Transfer& each : outputs) std::copy_n(arena + each.offset, each.size, each.data(problem));
      if (!go_on()) next = batch;
    }
  }

  std::size_t memory_size() const { return arena_size + OVERHANG + CACHE_LINE / sizeof(double); }
};

// Threads last for one call only, so a forked process inherits none. Returns false if a signal's handler raised.
bool share_out(Job& job, Index threads) {
  std::vector<std::vector<double>> arenas(std::max<Index>(1, std::min(threads, job.batch)));
  for (auto& arena : arenas) arena.resize(job.memory_size());
  std::vector<std::thread> helpers;
  helpers.reserve(arenas.size());

  PyThreadState* state = PyEval_SaveThread();
  try {
    for (std::size_t index = 1; index < arenas.size(); ++index) {
      helpers.emplace_back([&job, memory = arenas[index].data()] { job.work(memory, [] { return true; }); });
    }
  } catch (const std::exception&) {  // fewer threads give the same results
  }
  bool quiet = true;
  auto checked = std::chrono::steady_clock::now();
  job.work(arenas[0].data(), [&] {
    if (std::chrono::steady_clock::now() - checked > BETWEEN_SIGNAL_CHECKS) {
      PyEval_RestoreThread(state);
      quiet = PyErr_CheckSignals() == 0;
      state = PyEval_SaveThread();
      checked = std::chrono::steady_clock::now();
    }
    return quiet;
  });
  for (std::thread& helper : helpers) helper.join();
  PyEval_RestoreThread(state);
  return quiet;
}

PyObject* replay(PyObject*, PyObject* arguments) {
  const char *name, *code, *constants, *inputs, *outputs;
  Py_ssize_t lengths[4], arena_size, batch, threads;
  if (!PyArg_ParseTuple(arguments, "sy#y#y#y#nnn", &name, &code, &lengths[0], &constants, &lengths[1], &inputs,
                        &lengths[2], &outputs, &lengths[3], &arena_size, &batch, &threads)) {
    return nullptr;
  }
  const auto machine = std::find_if(MACHINES.begin(), MACHINES.end(),
                                    [&](const Machine& each) { return std::strcmp(each.name, name) == 0; });
  if (machine == MACHINES.end()) return PyErr_Format(PyExc_ValueError, "This processor cannot run %s.", name);
  try {
    Job job{*machine,
            unpacked<Instruction>(code, lengths[0]),
            unpacked<Transfer>(constants, lengths[1]),
            unpacked<Transfer>(inputs, lengths[2]),
            unpacked<Transfer>(outputs, lengths[3]),
            arena_size,
            batch};
    return share_out(job, threads) ? Py_BuildValue("") : nullptr;
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

PyMethodDef METHODS[] = {{"replay", replay, METH_VARARGS, nullptr}, {nullptr, nullptr, 0, nullptr}};
PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, "_machine", nullptr, -1, METHODS, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace drlayers

PyMODINIT_FUNC PyInit__machine() {
  std::string names;
  for (const auto& machine : drlayers::MACHINES) names.append(machine.name).append(" ");
  PyObject* module = PyModule_Create(&drlayers::MODULE);
  if (module && PyModule_AddStringConstant(module, "MACHINES", names.c_str()) < 0) Py_CLEAR(module);
  return module;
}
