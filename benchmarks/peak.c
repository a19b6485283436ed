/* Prints this core's multiply-adds a second, with nothing to load and nothing to wait for. */
#include <stdio.h>
#include <time.h>

#include "vectors.h"

enum { SUMS = 12, STEPS = 20000000 };

int main(int count, char **arguments) {
    vec sums[SUMS], factor = all(0.5f * count), term = all(count), total = {0};
    for (int n = 0; n < SUMS; n++) sums[n] = all(n * count);
    clock_t began = clock();
    for (int step = 0; step < STEPS; step++)
        UNROLLED for (int n = 0; n < SUMS; n++) sums[n] = sums[n] * factor + term;
    for (int n = 0; n < SUMS; n++) total += sums[n];
    __asm__ volatile("" : : "m"(total) : "memory");
    printf("%g\n", (double)LANES * SUMS * STEPS * CLOCKS_PER_SEC / (clock() - began));
}
