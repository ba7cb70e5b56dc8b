// Runs a filter over the rows of log.h, and prints the cost of a step and then the last estimate.
// On the host the cost is in picoseconds. On the Cortex-M4F under QEMU it is in instructions, and the bytes of stack follow.

#include <stdint.h>
#include <string.h>

#include "log.h"

void filter_start(void);
int filter_step(const float *y, const float *u);
const float *filter_estimate(void);

static int run(void)
{
    int faults = 0;
    for (int row = 0; row < ROWS; row++) faults |= filter_step(rows[row], rows[row] + OUTPUTS);
    return faults;
}

static void put(uint32_t number);

static void put_estimate(int faults)
{
    put((uint32_t)faults);
    for (int i = 0; i < STATES; i++) {
        uint32_t bits;
        memcpy(&bits, filter_estimate() + i, sizeof bits);
        put(bits);
    }
}

#ifdef __arm__

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define PAINT 0xA5A5A5A5u

static void ask_host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void put(uint32_t number)
{
    char text[12] = {[10] = '\n'};
    for (int place = 9; place >= 0; place--, number /= 10) text[place] = (char)('0' + number % 10);
    ask_host(4, text);
}

static __attribute__((noinline)) void measure(void)
{
    uint32_t *top;
    filter_start();
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (volatile uint32_t *word = top - 20000; word < top; word++) *word = PAINT;
    REGISTER(0xE000E014) = 0xFFFFFF;
    REGISTER(0xE000E010) = 5;
    while (REGISTER(0xE000E018) == 0) {}
    const uint32_t before = REGISTER(0xE000E018);
    const int faults = run();
    const uint32_t ticks = before - REGISTER(0xE000E018);
    const volatile uint32_t *lowest = top - 20000;
    while (*lowest == PAINT) lowest++;
    // With -icount shift=0 an instruction takes 1 ns, and SysTick runs at 25 MHz.
    put(ticks * 40 / ROWS);
    put((uint32_t)(top - lowest) * 4);
    put_estimate(faults);
}

static void reset(void)
{
    REGISTER(0xE000ED88) |= 0xF << 20;  // the floating-point unit
    __asm__ volatile("dsb; isb");
    measure();
    ask_host(0x18, (void *)0x20026);
}

extern char stack_top;
__attribute__((section(".vectors"), used)) static void *const vectors[] = {&stack_top, (void *)reset};

#else

#include <stdio.h>
#include <time.h>

static void put(uint32_t number) { printf("%u\n", number); }

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

int main(void)
{
    double least = 1;
    int faults = 0;
    for (const double end = now() + 0.2; now() < end;) {
        filter_start();
        const double before = now();
        faults = run();
        const double taken = now() - before;
        if (taken < least) least = taken;
    }
    put((uint32_t)(1e12 * least / ROWS));
    put(0);
    put_estimate(faults);
}

#endif
