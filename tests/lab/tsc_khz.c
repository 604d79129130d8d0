// SPDX-License-Identifier: MIT
/* Prints the rate of this machine's time stamp counter, which the emulator passes on unscaled. */
#include <stdio.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>

struct instant {
	double ms;
	unsigned long long tsc;
};

/* The quickest of many readings is one that nothing interrupted. */
static struct instant now(void)
{
	unsigned long long quickest = -1;
	struct instant best = { 0 };

	for (int i = 0; i < 100; i++) {
		unsigned long long before = __rdtsc(), took;
		struct timespec time;

		clock_gettime(CLOCK_MONOTONIC, &time);
		took = __rdtsc() - before;
		if (took < quickest) {
			quickest = took;
			best = (struct instant){ time.tv_sec * 1e3 + time.tv_nsec / 1e6, before };
		}
	}
	return best;
}

int main(void)
{
	struct instant start = now(), end;

	usleep(50000);
	end = now();
	printf("%.0f\n", (end.tsc - start.tsc) / (end.ms - start.ms));
	return 0;
}
