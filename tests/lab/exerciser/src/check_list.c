// SPDX-License-Identifier: MIT
/* The list of sampled pages, against the pages that really trap. */
#include <errno.h>
#include <sys/ioctl.h>

#include "checks.h"

#define REGIONS 4
#define PAGES (REGIONS * REGION_PAGES)

static long listed_pages, wrong_addresses, wrong_pages;

static void compare(struct vm *vm, struct lease *lease)
{
	static struct kvm_sample_page pages[2 * PAGES];
	struct kvm_sample_list list = { .pages = (uintptr_t)pages, .room = 1 };
	bool listed[PAGES] = {}, trapped[PAGES] = {};
	struct trace trace;

	pages[1].gfn = -1;
	must(ioctl(lease->fd, KVM_SAMPLE_LIST, &list));
	expect(list.count > 1 && pages[1].gfn == (__u64)-1);

	list.room = LENGTH(pages);
	must(ioctl(lease->fd, KVM_SAMPLE_LIST, &list));
	for (struct kvm_sample_page *each = pages; each < pages + list.count; each++) {
		unsigned long page = each->gfn - DATA_GFN;

		if (page < PAGES) {
			listed[page] = true;
			listed_pages++;
			wrong_addresses += each->hva != (uintptr_t)vm->data + page * PAGE;
		}
	}

	vm_scan(vm);
	trace = trace_take(lease);
	for (struct trap *trap = trace.traps; trap < trace.traps + trace.length; trap++) {
		if (trap->kind < KVM_SAMPLE_REGION && trap->gfn - DATA_GFN < PAGES)
			trapped[trap->gfn - DATA_GFN] = true;
	}
	for (int page = 0; page < PAGES; page++)
		wrong_pages += listed[page] != trapped[page];
	lease_rearm(lease);
}

static void expect_all_right(void)
{
	count(listed_pages);
	count(wrong_addresses);
	count(wrong_pages);
	expect(listed_pages > 0 && wrong_addresses == 0 && wrong_pages == 0);
}

void check_list(void)
{
	struct vm *vm = vm_create(PAGES, HUGE_PAGES);
	struct lease lease = lease_take(getpid(), 0);
	struct kvm_sample_list too_long = { .room = KVM_SAMPLE_MAX_CAPACITY + 1 };
	struct kvm_sample_list nowhere = { .room = 1 };

	/* One window is longer than the slot and one shorter, which KVM lists differently. */
	lease_watch(&lease, ONE_IN(3));
	compare(vm, &lease);
	lease_watch(&lease, ONE_IN(10));
	compare(vm, &lease);

	expect(ioctl(lease.fd, KVM_SAMPLE_LIST, &too_long) < 0 && errno == EINVAL);
	expect(ioctl(lease.fd, KVM_SAMPLE_LIST, &nowhere) < 0 && errno == EFAULT);
	expect_all_right();
}

void check_list_regions(void)
{
	struct vm *vm = vm_create(PAGES, HUGE_PAGES);
	struct lease lease = lease_take(getpid(), KVM_SAMPLE_F_REGIONS);

	/* One region by its rank, and another, unless it is the same, by its number. */
	lease.config.regions = EVERY_RANK;
	lease.config.split_regions = ONE_IN(2);
	lease.config.split_pages = ONE_IN(4);
	lease.config.split[lease.config.nr_split++] = DATA_GFN / REGION_PAGES;
	lease_configure(&lease);
	compare(vm, &lease);
	expect_all_right();
}
