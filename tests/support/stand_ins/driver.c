/* A stand-in for CUDA's driver, on host memory, under real pycuda. .ci/pycuda builds it.
 *
 * A stream is a thread that runs late. Memory starts as NaN and is unreadable once freed.
 * What a real driver leaves undefined aborts the process here, with the reason.
 */
#include <cuda.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define MOST_BLOCKS 4096
#define LONGEST_DELAY_US 200
#define PRIMARY ((CUcontext)0xC0DA)
#define IN_CONTEXT() if (!depth) return CUDA_ERROR_INVALID_CONTEXT

typedef struct Work {
    struct Work *next;
    CUhostFn call; /* or else it is a copy */
    void *to;
    const void *from;
    size_t size;
    unsigned long checksum;
} Work;

struct CUstream_st { Work *first, *last; long queued, done; int ending; pthread_t thread; };
struct CUevent_st { CUstream stream; long position; unsigned flags; };

static struct { char *start; size_t size; int pinned; } blocks[MOST_BLOCKS];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static __thread int depth;

/* Tests read these, and set `stand_in_error`, which then sticks as a GPU's fault does. */
int stand_in_retained, stand_in_blocks, stand_in_spinning_waits, stand_in_error;

static void require(int condition, const char *problem) {
    if (condition) return;
    fprintf(stderr, "stand-in driver: %s\n", problem);
    abort();
}

/* The device and its context */

CUresult cuInit(unsigned flags) { return CUDA_SUCCESS; }
CUresult cuDriverGetVersion(int *version) { *version = CUDA_VERSION; return CUDA_SUCCESS; }
CUresult cuGetErrorString(CUresult error, const char **text) { *text = "a stand-in's error"; return CUDA_SUCCESS; }
CUresult cuDeviceGet(CUdevice *device, int ordinal) { *device = 0; return ordinal ? CUDA_ERROR_INVALID_DEVICE : CUDA_SUCCESS; }
CUresult cuDeviceGetName(char *name, int size, CUdevice device) { snprintf(name, size, "Stand-in"); return CUDA_SUCCESS; }
CUresult cuDeviceComputeCapability(int *major, int *minor, CUdevice device) { *major = 8; *minor = 7; return CUDA_SUCCESS; }

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice device) {
    *value = 8;
    return attribute == CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT ? CUDA_SUCCESS : CUDA_ERROR_NOT_SUPPORTED;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device) {
    stand_in_retained++;
    *context = PRIMARY;
    return CUDA_SUCCESS;
}

CUresult cuCtxDetach(CUcontext context) { require(0, "cuCtxDetach on the primary context"); return CUDA_SUCCESS; }
CUresult cuCtxPushCurrent(CUcontext context) { depth++; return CUDA_SUCCESS; }
CUresult cuCtxPopCurrent(CUcontext *context) { IN_CONTEXT(); depth--; *context = PRIMARY; return CUDA_SUCCESS; }
CUresult cuCtxGetCurrent(CUcontext *context) { *context = depth ? PRIMARY : NULL; return CUDA_SUCCESS; }

/* Memory */

static CUresult allocate(void **start, size_t size, int pinned) {
    IN_CONTEXT();
    *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (*start == MAP_FAILED) return size ? CUDA_ERROR_OUT_OF_MEMORY : CUDA_ERROR_INVALID_VALUE;
    memset(*start, 0xFF, size);
    pthread_mutex_lock(&lock);
    int n = 0;
    while (blocks[n].start) require(++n < MOST_BLOCKS, "memory leaks");
    blocks[n].start = *start;
    blocks[n].size = size;
    blocks[n].pinned = pinned;
    stand_in_blocks++;
    pthread_mutex_unlock(&lock);
    return CUDA_SUCCESS;
}

/* The number of the block that holds those bytes. */
static int find(const void *address, size_t size, int pinned) {
    const char *start = address;
    for (int n = 0; n < MOST_BLOCKS; n++)
        if (blocks[n].start && blocks[n].pinned == pinned && blocks[n].start <= start &&
            start + size <= blocks[n].start + blocks[n].size)
            return n;
    require(0, pinned ? "a host buffer is not pinned" : "an address is outside device memory");
    return -1;
}

static CUresult release(void *start, int pinned) {
    IN_CONTEXT();
    pthread_mutex_lock(&lock);
    int n = find(start, 1, pinned);
    mmap(start, blocks[n].size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    blocks[n].start = NULL;
    stand_in_blocks--;
    pthread_mutex_unlock(&lock);
    return stand_in_error;
}

CUresult cuMemAlloc(CUdeviceptr *start, size_t size) { return allocate((void **)start, size, 0); }
CUresult cuMemHostAlloc(void **start, size_t size, unsigned flags) { return allocate(start, size, 1); }
CUresult cuMemFree(CUdeviceptr start) { return release((void *)start, 0); }
CUresult cuMemFreeHost(void *start) { return release(start, 1); }
void stand_in_check_device_memory(const void *start, size_t size) { find(start, size, 0); }

/* Streams and events */

static unsigned long checksum(const void *start, size_t size) {
    unsigned long sum = 0;
    for (size_t n = 0; n < size / sizeof(unsigned); n++) sum += ((const unsigned *)start)[n];
    return sum;
}

static void *run_stream(void *argument) {
    CUstream stream = argument;
    unsigned seed = 0;
    pthread_mutex_lock(&lock);
    while (stream->first || !stream->ending) {
        Work *work = stream->first;
        if (!work) {
            pthread_cond_wait(&changed, &lock);
            continue;
        }
        stream->first = work->next;
        pthread_mutex_unlock(&lock);
        usleep(rand_r(&seed) % LONGEST_DELAY_US);
        if (work->call) work->call(work->to);
        else memcpy(work->to, work->from, work->size);
        require(!work->checksum || work->checksum == checksum(work->to, work->size),
                "a pinned buffer changed before it was copied");
        free(work);
        pthread_mutex_lock(&lock);
        stream->done++;
        pthread_cond_broadcast(&changed);
    }
    pthread_mutex_unlock(&lock);
    return NULL;
}

static CUresult enqueue(CUstream stream, Work work) {
    IN_CONTEXT();
    require(stream != NULL, "work on the default stream");
    if (stand_in_error) return stand_in_error;
    Work *copy = memcpy(malloc(sizeof work), &work, sizeof work);
    pthread_mutex_lock(&lock);
    *(stream->first ? &stream->last->next : &stream->first) = copy;
    stream->last = copy;
    stream->queued++;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
    return CUDA_SUCCESS;
}

static CUresult wait_for(CUstream stream, long position) {
    IN_CONTEXT();
    pthread_mutex_lock(&lock);
    while (stream->done < position) pthread_cond_wait(&changed, &lock);
    pthread_mutex_unlock(&lock);
    return stand_in_error;
}

CUresult cuStreamCreate(CUstream *stream, unsigned flags) {
    IN_CONTEXT();
    *stream = calloc(1, sizeof **stream);
    return pthread_create(&(*stream)->thread, NULL, run_stream, *stream) ? CUDA_ERROR_OUT_OF_MEMORY : CUDA_SUCCESS;
}

CUresult cuStreamDestroy(CUstream stream) {
    IN_CONTEXT();
    pthread_mutex_lock(&lock);
    require(stream->done == stream->queued, "a stream was destroyed with work to do");
    stream->ending = 1;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
    pthread_join(stream->thread, NULL);
    free(stream);
    return stand_in_error;
}

CUresult cuStreamSynchronize(CUstream stream) {
    stand_in_spinning_waits++;
    return wait_for(stream, stream->queued);
}

CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void *from, size_t size, CUstream stream) {
    find((void *)to, size, 0);
    find(from, size, 1);
    return enqueue(stream, (Work){.to = (void *)to, .from = from, .size = size, .checksum = checksum(from, size)});
}

CUresult cuMemcpyDtoHAsync(void *to, CUdeviceptr from, size_t size, CUstream stream) {
    find(to, size, 1);
    find((void *)from, size, 0);
    return enqueue(stream, (Work){.to = to, .from = (void *)from, .size = size});
}

CUresult cuLaunchHostFunc(CUstream stream, CUhostFn call, void *argument) {
    return enqueue(stream, (Work){.call = call, .to = argument});
}

CUresult cuEventCreate(CUevent *event, unsigned flags) {
    IN_CONTEXT();
    *event = calloc(1, sizeof **event);
    (*event)->flags = flags;
    return CUDA_SUCCESS;
}

CUresult cuEventDestroy(CUevent event) { IN_CONTEXT(); free(event); return stand_in_error; }

CUresult cuEventRecord(CUevent event, CUstream stream) {
    IN_CONTEXT();
    event->stream = stream;
    event->position = stream->queued;
    return CUDA_SUCCESS;
}

CUresult cuEventSynchronize(CUevent event) {
    stand_in_spinning_waits += !(event->flags & CU_EVENT_BLOCKING_SYNC);
    return event->stream ? wait_for(event->stream, event->position) : CUDA_SUCCESS;
}
