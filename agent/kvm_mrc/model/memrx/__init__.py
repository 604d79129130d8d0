"""MemRx: the curve past a VM's memory, from the disk blocks that it reads again."""
