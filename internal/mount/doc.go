// Package mount serves FlatDFS to the Linux kernel through FUSE.
//
// Every call has two ways. Under a lease it is answered from memory, and a change joins a queue that is sent to the
// cluster in order. Without one it goes to the master, and nothing is kept. The second way is always right, so any
// step of the first may give up and fall back on it.
//
// One mutex guards all state. A call holds it throughout, except inside the methods of call that wait. So code
// that has waited must look again at what it had found before; see call.leased.
//
// The kernel's node IDs are inode numbers, and any of them can be looked up at the master.
// So the mount keeps nothing for an inode just because the kernel remembers it.
//
// A held mount outlives its process. That keeps notes of what programs have open, from which the next one goes on.
package mount
