// SPDX-License-Identifier: MIT
/*
 * A paced client for Redis and nginx on loopback, whose own benchmarks have neither a pace nor a
 * skew. About every five seconds it prints how many requests were answered.
 */
#include <arpa/inet.h>
#include <err.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define KEYS 48000
#define KEYS_A_REQUEST 150
#define KEY_SPREAD 3500
#define COLD_SHARE 0.005
#define FILES 600

static char buffer[1 << 16];
static int server;

static void connect_to(int port)
{
	struct sockaddr_in address = { AF_INET, htons(port), { htonl(INADDR_LOOPBACK) }, { 0 } };

	server = socket(AF_INET, SOCK_STREAM, 0);
	if (connect(server, (struct sockaddr *)&address, sizeof(address)))
		err(1, "connect");
}

static void send_buffer(int size)
{
	if (write(server, buffer, size) != size)
		err(1, "write");
}

static long receive(void)
{
	long size = read(server, buffer, sizeof(buffer) - 1);

	if (size <= 0)
		errx(1, "the server has gone");
	buffer[size] = '\0';
	return size;
}

static long pick_key(void)
{
	double normal = sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48());
	long rank = drand48() < COLD_SHARE ? lrand48() : (long)fabs(normal * KEY_SPREAD);

	/* Popular keys lie scattered among the cold ones. */
	return rank % KEYS * 7919 % KEYS;
}

static void ask_redis(void)
{
	int size = sprintf(buffer, "MGET");

	for (int n = 0; n < KEYS_A_REQUEST; n++)
		size += sprintf(buffer + size, " fragment:%ld", pick_key());
	/* Values are base64, so this character ends the answer. */
	send_buffer(size + sprintf(buffer + size, "\r\nECHO !\r\n"));
	while (size = receive(), !memchr(buffer, '!', size))
		if (buffer[0] == '-')
			errx(1, "%s", buffer);
}

/* Zipf's law with exponent 1, by rejection. */
static int pick_file(void)
{
	for (;;) {
		int rank = pow(FILES + 1, drand48());

		if (drand48() * rank * log(1 + 1.0 / rank) < M_LN2)
			return rank - 1;
	}
}

static void ask_nginx(void)
{
	static const char header[] = "Content-Length: ";
	char *length, *end;
	long size;

	send_buffer(sprintf(buffer, "GET /%d.jpg HTTP/1.1\r\nHost: lab\r\n\r\n", pick_file()));
	size = receive();
	length = strstr(buffer, header);
	end = strstr(buffer, "\r\n\r\n");
	if (strncmp(buffer, "HTTP/1.1 200", 12) || !length || !end)
		errx(1, "%.200s", buffer);
	for (long left = atol(length + strlen(header)) + (end + 4 - buffer) - size; left > 0;)
		left -= receive();
}

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv)
{
	int rate = argc == 4 ? atoi(argv[2]) : 0;
	void (*ask)(void);
	double due;

	if (rate <= 0)
		errx(2, "usage: client redis|http REQUESTS_A_SECOND UNPACED_REQUESTS");
	ask = strcmp(argv[1], "redis") ? ask_nginx : ask_redis;
	connect_to(ask == ask_redis ? 6379 : 80);
	srand48(1);
	for (int left = atoi(argv[3]); left > 0; left--)
		ask();
	due = now();
	for (long served = 1;; served++) {
		double time;

		ask();
		if (served % (5 * rate) == 0)
			dprintf(STDOUT_FILENO, "%d\n", 5 * rate);
		/* After a stall it catches up by a second at most. */
		time = now();
		due = fmax(due + 1.0 / rate, time - 1);
		if (due > time)
			usleep((due - time) * 1e6);
	}
}
