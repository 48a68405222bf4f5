// Reading a mapped file that has been cut short raises SIGBUS, which would kill the process with no
// word of why. While this handler is set, such a page reads as zeros, and the fault is counted.
#include "api.h"

#if defined(_WIN32)  // there, a file that is mapped cannot be cut short

AZ_EXPORT void az_catch_bus_errors(int64_t) {}
AZ_EXPORT int64_t az_bus_errors() { return 0; }

#else

#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>

namespace {

struct sigaction earlier;
std::atomic<int64_t> faults{0}, users{0};
const uintptr_t page = sysconf(_SC_PAGESIZE);

void on_bus_error(int number, siginfo_t* info, void*) {
  void* start = reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(info->si_addr) & ~(page - 1));
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
  if (info->si_code == BUS_ADRERR &&
      mmap(start, page, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED) {
    ++faults;
    return;
  }
  sigaction(number, &earlier, nullptr);
  raise(number);
}

}  // namespace

// Calls with 1 and with 0 come in pairs, which may nest.
AZ_EXPORT void az_catch_bus_errors(int64_t on) {
  if (on && users++ == 0) {
    struct sigaction action = {};
    action.sa_sigaction = on_bus_error;
    action.sa_flags = SA_SIGINFO;
    sigaction(SIGBUS, &action, &earlier);
  } else if (!on && --users == 0) {
    sigaction(SIGBUS, &earlier, nullptr);
  }
}

AZ_EXPORT int64_t az_bus_errors() { return faults; }

#endif
