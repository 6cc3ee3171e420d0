/* How many of the instruction sets of platforms.py this processor runs. They are ordered from the baseline upwards. */

#ifdef __x86_64__

typedef struct {
    unsigned a, b, c, d;
} Registers;

static Registers cpuid(unsigned leaf) {
    Registers r;
    __asm__("cpuid" : "=a"(r.a), "=b"(r.b), "=c"(r.c), "=d"(r.d) : "a"(leaf), "c"(0));
    return r;
}

#define BIT(n) (1u << (n))
static int has_all(unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; }

/* "avx2" and "avx512" are the levels x86-64-v3 and x86-64-v4, each of which is a list of features. */
static int usable_instruction_sets(void) {
    /* SSE3, SSSE3, FMA, CMPXCHG16B, SSE4.1, SSE4.2, MOVBE, POPCNT, XSAVE, OSXSAVE, AVX and F16C */
    const unsigned basic = BIT(0) | BIT(9) | BIT(12) | BIT(13) | BIT(19) | BIT(20) | BIT(22) | BIT(23) | BIT(26) |
                           BIT(27) | BIT(28) | BIT(29);
    const unsigned extended = BIT(0) | BIT(5);                               /* LAHF and LZCNT */
    const unsigned avx2 = BIT(3) | BIT(5) | BIT(8);                          /* BMI1, AVX2 and BMI2 */
    const unsigned avx512 = BIT(16) | BIT(17) | BIT(28) | BIT(30) | BIT(31); /* F, DQ, CD, BW and VL */
    if (cpuid(0).a < 7 || !has_all(cpuid(1).c, basic) || !has_all(cpuid(0x80000001).c, extended)) return 1;

    /* The operating system must also save the wider registers. XGETBV tells which, and OSXSAVE says that it exists. */
    unsigned saved, unused;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(unused) : "c"(0));
    if (!has_all(cpuid(7).b, avx2) || !has_all(saved, 0x06)) return 1;
    return has_all(cpuid(7).b, avx512) && has_all(saved, 0xE0) ? 3 : 2;
}

#else

static int usable_instruction_sets(void) { return 1; }

#endif
