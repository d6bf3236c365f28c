/* Stands in for NVIDIA's driver, so that OpenMM's CUDA plugin gets as far as compiling its kernels with NVRTC.
 * Device memory is ordinary memory, and a launch does nothing. Entry points that need only succeed are added by
 * stand_in.py. The numbers are those of the CUDA driver API's CUresult and CUdevice_attribute.
 *
 * STAND_IN_GPUS is the number of devices, STAND_IN_BUSY a bit mask of those that refuse a context, and
 * STAND_IN_OLD makes the driver reject all compiled code. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SUCCESS = 0, DEVICE_UNAVAILABLE = 46, UNSUPPORTED_PTX_VERSION = 222, FILE_NOT_FOUND = 301, NOT_SUPPORTED = 801 };
enum { SHARED_MEMORY_PER_BLOCK = 8, MULTIPROCESSORS = 16, CAPABILITY_MAJOR = 75, CAPABILITY_MINOR = 76 };

static long setting(const char *name, long fallback) {
    const char *text = getenv(name);
    return text ? strtol(text, NULL, 10) : fallback;
}

static int answer(int *out, int value) {
    *out = value;
    return SUCCESS;
}

/* Nothing is ever looked up by a handle, so they can all be the same. */
static char anything;

int stand_in_handle(void **out) {
    *out = &anything;
    return SUCCESS;
}

int stand_in_allocate(void **out, size_t bytes) {
    *out = calloc(1, bytes ? bytes : 1);
    return SUCCESS;
}

int stand_in_release(void *memory) {
    free(memory);
    return SUCCESS;
}

int stand_in_copy(void *to, const void *from, size_t bytes) {
    memmove(to, from, bytes);
    return SUCCESS;
}

int cuDriverGetVersion(int *out) { return answer(out, 13000); }
int cuDeviceGetCount(int *out) { return answer(out, setting("STAND_IN_GPUS", 1)); }
int cuDeviceGet(int *out, int index) { return answer(out, index); }
int cuFuncGetAttribute(int *out) { return answer(out, 1024); }
int cuCtxPopCurrent_v2(void **out) { return out ? stand_in_handle(out) : SUCCESS; }

int cuDeviceGetName(char *out, int size, int device) {
    snprintf(out, size, "Stand-in %d", device);
    return SUCCESS;
}

int cuDeviceGetAttribute(int *out, int attribute) {
    switch (attribute) {
    case CAPABILITY_MAJOR: return answer(out, 8);
    case CAPABILITY_MINOR: return answer(out, 0);
    case MULTIPROCESSORS: return answer(out, 4);
    case SHARED_MEMORY_PER_BLOCK: return answer(out, 48 * 1024);
    default: return answer(out, 1024);
    }
}

int cuCtxCreate_v4(void **out, void *parameters, unsigned flags, int device) {
    return setting("STAND_IN_BUSY", 0) >> device & 1 ? DEVICE_UNAVAILABLE : stand_in_handle(out);
}

int cuModuleLoadDataEx(void **out) { return setting("STAND_IN_OLD", 0) ? UNSUPPORTED_PTX_VERSION : stand_in_handle(out); }

/* OpenMM tries its cache of compiled code first, and compiles only if that fails. */
int cuModuleLoad(void **out, const char *path) {
    FILE *file = fopen(path, "rb");
    if (!file) return FILE_NOT_FOUND;
    fclose(file);
    return cuModuleLoadDataEx(out);
}

int cuMemHostGetDevicePointer_v2(void **out, void *host) {
    *out = host;
    return SUCCESS;
}

int cuGetErrorName(int code, const char **out) {
    *out = code == UNSUPPORTED_PTX_VERSION ? "CUDA_ERROR_UNSUPPORTED_PTX_VERSION" : "CUDA_ERROR_DEVICE_UNAVAILABLE";
    return SUCCESS;
}

/* NVRTC asks for the driver's private tables, and does without. */
int cuGetExportTable(const void **out) {
    *out = NULL;
    return NOT_SUPPORTED;
}
