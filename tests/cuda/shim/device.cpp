// Serves launches of one kernel over a pipe, with a fiber for each thread of a block.
// Every array gets an allocation of exactly its size, so the address sanitizer sees a step past either end.
// A thread runs until it has to wait, and each launch runs twice, in opposite orders of threads and blocks:
// a race gives two different results.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <vector>

#include "device.h"

Dimension threadIdx, blockIdx, gridDim, blockDim;

constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 18;

struct Fiber {
  void* resume[5];
  bool started, finished;
  int waits_for;      // how many threads, or 0 if it can run
  double brought;
};
static Fiber fibers[MOST_THREADS];
static void *scheduler[5], **arguments;

[[noreturn]] static void fail(const char* reason) {
  fprintf(stderr, "%s\n", reason);
  _Exit(1);
}

__attribute__((noinline)) static void jump(void** to) { __builtin_longjmp(to, 1); }
__attribute__((noinline)) static void yield() {
  if (!__builtin_setjmp(fibers[threadIdx.x].resume)) jump(scheduler);
}

static void thread_main() {
  for (;;) {
    entry.call(arguments);
    fibers[threadIdx.x].finished = true;
    yield();
  }
}

const double* meet(int threads, double value) {
  Fiber& self = fibers[threadIdx.x];
  self.waits_for = threads, self.brought = value;
  Fiber* group = fibers + threadIdx.x / threads * threads;
  // A group's values last until all of it meets again. A warp may do that while the rest of its block still reads.
  static double received[2][MOST_THREADS];
  static int waiting[2][MOST_THREADS];
  const int is_block = threads != 32, first = group - fibers;
  if (++waiting[is_block][first] == threads) {
    for (int i = 0; i < threads; ++i) received[is_block][first + i] = group[i].brought, group[i].waits_for = 0;
    waiting[is_block][first] = 0;
  }
  yield();
  return received[is_block] + first;
}

__attribute__((noinline)) static void run_thread(Fiber& fiber) {
  if (__builtin_setjmp(scheduler)) return;
  if (fiber.started) jump(fiber.resume);
  static ucontext_t context;
  fiber.started = true;
  getcontext(&context);
  context.uc_stack = {malloc(STACK_BYTES), 0, STACK_BYTES};
  makecontext(&context, thread_main, 0);
  setcontext(&context);
}

// A warp runs as far as it can before the next one starts, so that a missing block barrier shows too.
static void run_block(bool backwards) {
  const unsigned warps = blockDim.x / 32;
  for (unsigned i = 0; i < blockDim.x; ++i) fibers[i].finished = false;
  for (bool block_moved = true; block_moved;) {
    block_moved = false;
    for (unsigned warp = 0; warp < warps; ++warp)
      for (bool moved = true; moved; block_moved |= moved) {
        moved = false;
        for (unsigned i = 32 * warp; i < 32 * warp + 32; ++i) {
          threadIdx.x = backwards ? blockDim.x - 1 - i : i;
          Fiber& fiber = fibers[threadIdx.x];
          if (!fiber.finished && !fiber.waits_for) run_thread(fiber), moved = true;
        }
      }
  }
  for (unsigned i = 0; i < blockDim.x; ++i)
    if (!fibers[i].finished) fail("deadlock: not every thread reaches a barrier");
}

static long long read_number() {
  long long number;
  if (fread(&number, sizeof number, 1, stdin) != 1) _Exit(0);
  return number;
}

// A launch is its blocks, its threads, its buffers, and for each parameter the number of its buffer.
// The answer is every buffer. Buffer 0 is the scratch, in which the order of threads may show.
static void serve() {
  gridDim.x = read_number(), blockDim.x = read_number();
  std::vector<std::vector<char>> buffers(read_number());
  for (auto& buffer : buffers) {
    buffer = std::vector<char>(read_number());
    if (fread(buffer.data(), 1, buffer.size(), stdin) != buffer.size()) _Exit(0);
  }
  std::vector<long long> numbers(entry.count);
  for (auto& number : numbers) number = read_number();

  auto again = buffers;
  for (bool backwards : {false, true}) {
    std::vector<void*> addresses(entry.count), values(entry.count);
    for (int k = 0; k < entry.count; ++k) {
      addresses[k] = (backwards ? again : buffers)[numbers[k]].data();
      values[k] = entry.parameters[k].is_array ? &addresses[k] : addresses[k];
    }
    arguments = values.data();
    for (unsigned block = 0; block < gridDim.x; ++block) {
      blockIdx.x = backwards ? gridDim.x - 1 - block : block;
      run_block(backwards);
    }
  }
  for (size_t k = 1; k < buffers.size(); ++k)
    if (buffers[k] != again[k]) fail("race: the result depends on the order of the threads");
  for (auto& buffer : buffers) fwrite(buffer.data(), 1, buffer.size(), stdout);
  fflush(stdout);
}

int main() {
  for (int k = 0; k < entry.count; ++k) {
    const Parameter& p = entry.parameters[k];
    printf("%c,%d,%d,%d ", p.kind, p.size, p.is_array, p.is_output);
  }
  printf("\n");
  fflush(stdout);
  for (;;) serve();
}
