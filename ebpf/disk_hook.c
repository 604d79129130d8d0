// SPDX-License-Identifier: GPL-2.0-only
/* One hook of disk.c. The agent fills in each name that starts with a dollar sign. */

BPF_PROG_ARRAY(again_$slot, 1);

KFUNC_PROBE($function)
{
	u32 pid = bpf_get_current_pid_tgid() >> 32, slot = $slot;
	struct vm *vm = vms.lookup(&pid);
	struct request *request = requests.lookup(&slot);
	struct filter *filter;
	void *table;
	bool resumes;

	if (!request)
		return 0;
	resumes = request->resumes;
	request->resumes = false;
	if (!vm || !(table = tables.lookup(&pid)))
		return 0;
	if (!(filter = filter_of(filters.lookup(&pid))))
		return 0;
	if (!resumes && (!$decode || is_journal_write(vm, request)))
		return 0;
	if (walk(vm, table, filter, request)) {
		request->resumes = true;
		again_$slot.call(ctx, 0);
		request->resumes = false;
		vm->lost++;
	}
	return 0;
}
