/* Lets a mapped file shrink, or its disk fail, without ending the process.
 *
 * Either raises SIGBUS. Inside the guarded window, the handler puts zeros in the file's place and
 * leaves a mark for sources/recording.py to find. Any other SIGBUS goes to the previous handler.
 */
#include <signal.h>
#include <stdint.h>
#include <sys/mman.h>

enum { FAULT_BYTES = 1 << 16 }; /* Linux maps this much around each page that is missed */

static volatile uintptr_t window, window_bytes;
static volatile sig_atomic_t spoiled;
static struct sigaction before;

static void on_bus_error(int number, siginfo_t *fault, void *context) {
    const int zeros = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    if ((uintptr_t)fault->si_addr - window < window_bytes &&
        mmap((void *)window, window_bytes, PROT_READ, zeros, -1, 0) != MAP_FAILED) {
        spoiled = 1;
        return;
    }
    sigaction(SIGBUS, &before, 0);
    raise(SIGBUS);
}

int begin_guarding(void) {
    struct sigaction ours = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO};
    return sigaction(SIGBUS, &ours, &before);
}

void end_guarding(void) {
    window_bytes = 0;
    sigaction(SIGBUS, &before, 0);
}

/* Guard a mapping instead of the previous one, and wait for the disk to deliver it. */
void guard(char *start, int64_t bytes) {
    if (window_bytes) madvise((void *)window, window_bytes, MADV_DONTNEED);
    window_bytes = 0, window = (uintptr_t)start, spoiled = 0, window_bytes = bytes;
    madvise(start, bytes, MADV_SEQUENTIAL);
#ifdef MADV_HUGEPAGE
    madvise(start, bytes, MADV_HUGEPAGE); /* the disk is then read in far larger pieces */
#endif
    for (int64_t at = 0; at < bytes; at += FAULT_BYTES) ((volatile char *)start)[at];
}

int is_spoiled(void) { return spoiled; }
