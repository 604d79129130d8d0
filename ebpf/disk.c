// SPDX-License-Identifier: GPL-2.0-only
/*
 * Follows a sample of disk blocks into guest pages, and reports when other I/O
 * reuses one of those pages. A page is named by its address in QEMU, and a
 * block by its file descriptor and sector, so only system call ABIs are read.
 *
 * It also reports all I/O to the frames whose accesses are sampled, and discards
 * of guest memory, so that new data in a frame is not taken for a reuse.
 *
 * The agent appends disk_hook.c once for each kernel function that it hooks,
 * and defines RING_PAGES, MAX_VMS, MAX_RANGES, FILTER_WORDS and HOOKS.
 */
#include <uapi/linux/ptrace.h>

#define PAGE		4096
#define MIX		0x9e3779b97f4a7c15ULL
#define SECTOR_BITS	48
#define BITMAP_KEY	(1ULL << 63)
#define GROUP_KEY	(1ULL << 63 | 1ULL << 62)
#define GROUP_SECTORS	(8ULL * PAGE * PAGE / 512)
/* With 32 tail calls, a request of 16 MiB is seen whole. QEMU merges requests. */
#define STEPS		128
/* One VM cannot fill the ring, or keep the agent busy. */
#define EVENTS_PER_SECOND 65536

/* Stops the compiler from turning arithmetic back into branches. */
#define OPAQUE(value)	asm volatile("" : "+r"(value))

/* agent/kvm_mrc/evictions/records.py reads these. */
enum { READ_IN, WRITTEN, REUSED_BY_READ, REUSED_BY_WRITE, DISCARDED, BITMAP_MOVED, FREED };
enum { FRAME_READ = 8, FRAME_WRITTEN, FRAMES_DISCARDED };
#define SAME_PAGE	0x40	/* added to WRITTEN if the page already held the block */

struct record {
	u64 block;	/* or how many frames were discarded */
	u64 page_and_kind;
	u64 extra;	/* a write's fingerprint, a discard's sectors, or a frame's time */
	u32 pid;
	u32 clock;
};

struct vm {
	u64 key;
	u64 sampling_shift;
	u64 reads_content;
	u64 journals[2 * MAX_RANGES];		/* each a first block and an end */
	u64 file_systems[2 * MAX_RANGES];
	u64 clock;	/* pages moved */
	u64 lost;
	u64 second;
	u64 events_this_second;
};

/* What is left of a request. It is in a map so that it outlives a tail call. */
struct request {
	u64 fd, offset, address, length, iovec, iovecs;
	u32 writes, resumes;
};

/* A bit for each sampled frame, by its page's low bits. The agent drops the false matches. */
struct filter {
	u64 words[FILTER_WORDS];
};

struct segment {
	u64 address, length;
};

BPF_RINGBUF_OUTPUT(records, RING_PAGES);
BPF_HASH(vms, u32, struct vm, MAX_VMS);
/*
 * One table for each VM, made by the agent. It gives the sampled block that a
 * page holds. The agent adds the allocation bitmaps' blocks under BITMAP_KEY,
 * and under GROUP_KEY the page that holds the bitmap of the group starting there.
 */
BPF_HASH(table_shape, u64, u64, 1);
BPF_HASH_OF_MAPS(tables, u32, "table_shape", MAX_VMS);
BPF_ARRAY(filter_shape, struct filter, 1);
BPF_HASH_OF_MAPS(filters, u32, "filter_shape", MAX_VMS);
/* A hook can be preempted by another, but the kernel never nests it in itself. */
BPF_PERCPU_ARRAY(requests, struct request, HOOKS);

static __always_inline void emit(struct vm *vm, u64 kind, u64 block, u64 page, u64 extra)
{
	struct record record = {
		.block = block,
		.page_and_kind = page | kind << 56,
		.extra = extra,
		.pid = bpf_get_current_pid_tgid() >> 32,
		.clock = vm->clock,
	};
	u64 second = bpf_ktime_get_ns() >> 30;

	if (second != vm->second) {
		vm->second = second;
		vm->events_this_second = 0;
	}
	if (++vm->events_this_second > EVENTS_PER_SECOND ||
	    records.ringbuf_output(&record, sizeof(record), BPF_RB_NO_WAKEUP))
		vm->lost++;
}

static __always_inline struct filter *filter_of(void *array)
{
	u32 first = 0;

	return array ? bpf_map_lookup_elem(array, &first) : NULL;
}

static __always_inline bool passes(struct filter *filter, u64 page)
{
	return filter->words[page / 64 % FILTER_WORDS] >> page % 64 & 1;
}

static __always_inline u64 block_at(struct request *request)
{
	return request->fd << SECTOR_BITS | request->offset >> 9;
}

/* Exactly one block of each aligned run, so a file's sample is in step with its size. */
static __always_inline bool is_sampled(struct vm *vm, u64 block)
{
	u64 index = block >> 3;
	u64 hash = ((index >> vm->sampling_shift) ^ vm->key) * MIX;

	hash = (hash ^ hash >> 32) * MIX;
	return !((hash >> 32 ^ index) & ((1ULL << vm->sampling_shift) - 1));
}

/* Taken here, because a page that is swapped out is reused before the agent can look. */
static __always_inline u64 fingerprint(struct vm *vm, u64 address)
{
	u64 words[8], sum = 0;

	bpf_probe_read_user(words, sizeof(words), (void *)address);
#pragma unroll
	for (int i = 0; i < 8; i++)
		sum = (sum + words[i]) * vm->key;
	return sum;
}

/* The start of the range that holds the block, or 0. Branches would tire the verifier. */
static __always_inline u64 range_of(u64 *bounds, u64 block)
{
	u64 start = 0;

#pragma unroll
	for (int i = 0; i < 2 * MAX_RANGES; i += 2) {
		s64 inside = ~(block - bounds[i]) & (block - bounds[i + 1]);

		inside >>= 63;
		OPAQUE(inside);
		start |= bounds[i] & inside;
	}
	return start;
}

/* Asked here, because a deleted file's blocks can be in use again before the agent looks. */
static __always_inline bool is_free(struct vm *vm, void *table, u64 block)
{
	u64 sector = (block - range_of(vm->file_systems, block)) % GROUP_SECTORS;
	u64 group = (block - sector) | GROUP_KEY;
	u64 *bitmap_page = bpf_map_lookup_elem(table, &group);
	u8 bits;

	return bitmap_page &&
	       !bpf_probe_read_user(&bits, 1, (void *)(*bitmap_page * PAGE + sector / 64)) &&
	       !(bits >> (sector / 8 % 8) & 1);
}

static __always_inline void see_page(struct vm *vm, void *table, struct request *request)
{
	u64 page = request->address / PAGE, block = block_at(request);
	u64 *held = bpf_map_lookup_elem(table, &page);
	u64 kind = request->writes, extra = 0, bitmap = block | BITMAP_KEY;

	if (held && *held == block) {
		kind += request->writes * SAME_PAGE;
	} else if (held) {
		u64 old = *held;
		bool dead = vm->reads_content && is_free(vm, table, old);

		emit(vm, dead ? FREED : REUSED_BY_READ + request->writes, old, page, 0);
		bpf_map_delete_elem(table, &page);
	}
	if (vm->reads_content && bpf_map_lookup_elem(table, &bitmap))
		kind = BITMAP_MOVED;
	else if (!is_sampled(vm, block))
		return;
	else if (vm->reads_content && request->writes)
		extra = fingerprint(vm, request->address);

	if (bpf_map_update_elem(table, &page, &block, BPF_ANY))
		vm->lost++;
	else
		emit(vm, kind, block, page, extra);
}

/* Skips to the first whole page. A part of a page cannot be a cached block. */
static __always_inline void enter(struct request *request, u64 address, u64 length)
{
	u64 skip = -address % PAGE;

	skip = skip < length ? skip : length;
	request->offset += skip;
	request->address = address + skip;
	request->length = length - skip;
}

/* Returns whether any of the request is left. */
static __always_inline bool walk(struct vm *vm, void *table, struct filter *filter,
				 struct request *request)
{
#pragma nounroll
	for (int step = 0; step < STEPS; step++) {
		if (request->length < PAGE) {
			struct segment next;

			if (!request->iovecs ||
			    bpf_probe_read_user(&next, sizeof(next), (void *)request->iovec))
				return false;
			request->iovec += sizeof(next);
			request->iovecs--;
			request->offset += request->length;
			enter(request, next.address, next.length);
			if (request->length < PAGE)
				continue;
		}
		if (passes(filter, request->address / PAGE))
			emit(vm, FRAME_READ + request->writes, block_at(request),
			     request->address / PAGE, bpf_ktime_get_ns());
		see_page(vm, table, request);
		vm->clock++;
		request->address += PAGE;
		request->offset += PAGE;
		request->length -= PAGE;
	}
	return true;
}

/* A journal's copy of a block comes from the page that goes on caching the block. */
static __always_inline bool is_journal_write(struct vm *vm, struct request *request)
{
	return vm->reads_content && request->writes && range_of(vm->journals, block_at(request));
}

/* Each decoder below fills in the request, and returns whether it moves pages. */

static __always_inline bool begin(struct request *request, u64 fd, u64 offset, u64 buffer,
				  u64 count, bool writes, bool vectored)
{
	request->fd = fd & 0x3fff;
	request->offset = offset;
	request->writes = writes;
	request->iovec = buffer;
	request->iovecs = vectored ? count : 0;
	enter(request, buffer, vectored ? 0 : count);
	return !(offset >> (SECTOR_BITS + 9));
}

/* The arguments of pread, pwrite, their vectored forms, fallocate and madvise. */
static __always_inline void read_arguments(u64 *ctx, u64 *arguments)
{
	struct pt_regs regs;

	bpf_probe_read_kernel(&regs, sizeof(regs), (void *)ctx[0]);
	arguments[0] = regs.di;
	arguments[1] = regs.si;
	arguments[2] = regs.dx;
	arguments[3] = regs.r10;
}

static __always_inline bool from_call(u64 *ctx, struct request *request, bool writes, bool vectored)
{
	u64 arg[4];

	read_arguments(ctx, arg);
	return begin(request, arg[0], arg[3], arg[1], arg[2], writes, vectored);
}

static __always_inline bool from_fallocate(u64 *ctx, struct request *request, struct vm *vm)
{
	enum { PUNCH_HOLE = 0x02, ZERO_RANGE = 0x10 };
	u64 arg[4];

	read_arguments(ctx, arg);
	if (begin(request, arg[0], arg[2], 0, 0, true, false) && arg[1] & (PUNCH_HOLE | ZERO_RANGE))
		emit(vm, DISCARDED, block_at(request), 0, arg[3] >> 9);
	return false;
}

/* QEMU does this for free page reporting, and for the balloon a page at a time. */
static __always_inline bool from_madvise(u64 *ctx, struct vm *vm, struct filter *filter)
{
	enum { DONTNEED = 4, REMOVE = 9 };
	u64 arg[4];
	u32 advice;

	read_arguments(ctx, arg);
	advice = arg[2];
	if ((advice == DONTNEED || advice == REMOVE) &&
	    (arg[1] > PAGE || passes(filter, arg[0] / PAGE)))
		emit(vm, FRAMES_DISCARDED, arg[1] / PAGE, arg[0] / PAGE, bpf_ktime_get_ns());
	return false;
}

static __always_inline bool from_aio(u64 *ctx, struct request *request)
{
	enum { PREAD = 0, PWRITE = 1, PREADV = 7, PWRITEV = 8 };
	struct {
		u64 data, key_and_flags;
		u16 opcode, priority;
		u32 fd;
		u64 buffer, count, offset;
	} iocb;

	if (bpf_probe_read_user(&iocb, sizeof(iocb), (void *)ctx[1]) ||
	    (iocb.opcode > PWRITE && iocb.opcode != PREADV && iocb.opcode != PWRITEV))
		return false;
	return begin(request, iocb.fd, iocb.offset, iocb.buffer, iocb.count,
		     iocb.opcode == PWRITE || iocb.opcode == PWRITEV, iocb.opcode >= PREADV);
}

static __always_inline bool from_io_uring(u64 *ctx, struct request *request)
{
	enum { READV = 1, WRITEV = 2, WRITE_FIXED = 5, WRITE_PLAIN = 23 };
	struct {
		u8 opcode, flags;
		u16 priority;
		u32 fd;
		u64 offset, buffer;
		u32 count;
	} sqe;

	if (bpf_probe_read_kernel(&sqe, sizeof(sqe), (void *)ctx[1]))
		return false;
	return begin(request, sqe.fd, sqe.offset, sqe.buffer, sqe.count,
		     sqe.opcode == WRITEV || sqe.opcode == WRITE_FIXED || sqe.opcode == WRITE_PLAIN,
		     sqe.opcode <= WRITEV);
}
