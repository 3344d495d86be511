//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/go-msgpack/v2/codec"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

var restoreMiB = flag.Int("restore.mib", 300, "size of the backup that is restored in bounded memory")

func TestAfterARestoreNewerBlocksAreKeptAndLostFilesNamed(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"backup", "snapshot of etcd"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, shape{chunkservers: 1, replicas: 1, masterFlags: quick})
			sdk, etcd, master, backup := c.dial(), c.etcd[0], c.masters[0], c.path("backup")
			old := sample{"/old", 300, 100}.write(t, sdk)
			must(t, sdk.WriteFile(t.Context(), "/removed", []byte("x")))
			if how == "backup" {
				c.run("backup", backup)
				wantIn(t, c.fails("restore", "--etcd", etcd.address, backup), "already holds a FlatDFS")
			} else {
				c.snapshot(backup)
			}
			sample{"/newer", 50, 100}.write(t, sdk) // under the grant that was open at the backup
			c.run("rm", "/removed")
			c.awaitTidy()

			must(t, errors.Join(master.stop(syscall.SIGTERM), etcd.stop(syscall.SIGTERM), os.RemoveAll(c.etcdDir(0))))
			_ = sdk.Close()
			if how == "backup" {
				etcd.start()
				whole, err := os.ReadFile(backup)
				must(t, errors.Join(err, os.WriteFile(backup+".cut", whole[:len(whole)-40], 0o600)))
				wantIn(t, c.fails("restore", "--etcd", etcd.address, backup+".cut"), "damaged or incomplete")
				c.run("restore", "--etcd", etcd.address, backup)
			} else {
				must(t, os.Rename(backup, c.etcdDir(0)))
				etcd.start()
			}
			master.start()
			sdk = c.dial()
			old.check(t, sdk)
			fresh := sample{"/fresh", 100, 200}.write(t, sdk) // would collide if an ID were used again
			eventually(t, "the old session to end", func() error {
				if r, err := c.fsck(true); err != nil || r.UnaccountedCopies != 50 {
					return fmt.Errorf("%+v, %w", r, err)
				}
				return nil
			})
			wantIn(t, c.fails("fsck"), "LOST: 1 block", "/removed", "Kept: 50 copies")
			c.run("rm", "/removed")
			c.run("fsck", "--collect-unaccounted")
			c.awaitTidy()
			fresh.check(t, sdk)
		})
	}
}

// restore puts a backup in place of etcd, while the chunkservers run on.
func (c *cluster) restore(backup string) {
	etcd, master := c.etcd[0], c.masters[0]
	must(c.t, errors.Join(master.stop(syscall.SIGTERM), etcd.stop(syscall.SIGTERM), os.RemoveAll(c.etcdDir(0))))
	etcd.start()
	c.run("restore", "--etcd", etcd.address, backup)
	master.start()
}

func TestARestoreFindsBlocksThatMovedOrWereAboutToBeFreed(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{
		chunkservers: 1, replicas: 1, masterFlags: []string{"--repair-after", "0", "--grace", "1h"},
	})
	moved := sample{"/moved", 20, 100}.write(t, c.dial())
	c.addChunkserver().start()
	c.awaitDisks(2)
	c.run("backup", c.path("backup"))
	c.run("drain", c.chunkservers[0].address)
	must(t, c.chunkservers[0].stop(syscall.SIGTERM))
	c.run("rm", "-r", moved.dir)
	c.await("the deletes to be pending", func(s *client.Status) bool {
		return slices.ContainsFunc(s.Disks, func(d client.DiskStatus) bool { return d.ReclaimableBytes == 20*100 })
	})
	c.restore(c.path("backup"))
	c.awaitHealthy()
	moved.check(t, c.dial())
	s := c.awaitTidy()
	if slices.ContainsFunc(s.Disks, func(d client.DiskStatus) bool { return d.ReclaimableBytes > 0 }) {
		t.Errorf("blocks of files are still to be freed: %+v", s)
	}
}

// snapshot copies the folder of a lone etcd, as a volume snapshot would.
func (c *cluster) snapshot(to string) {
	c.etcd[0].signal(syscall.SIGSTOP)
	defer c.etcd[0].signal(syscall.SIGCONT)
	must(c.t, os.CopyFS(to, os.DirFS(c.etcdDir(0))))
}

// rollBack puts a snapshot in place of etcd. Unlike with a backup, nothing tells the master.
func (c *cluster) rollBack(snapshot string) {
	etcd, master := c.etcd[0], c.masters[0]
	must(c.t, errors.Join(
		master.stop(syscall.SIGTERM), etcd.stop(syscall.SIGTERM),
		os.RemoveAll(c.etcdDir(0)), os.Rename(snapshot, c.etcdDir(0)),
	))
	etcd.start()
	master.start()
}

func TestAnOlderRestoreFreesNothingThatANewerBackupNames(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"backup", "backup, and the disk never heard of more", "snapshot of etcd"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, shape{
				chunkservers: 1, replicas: 1, masterFlags: []string{"--grace", "0", "--client-timeout", "2s"},
			})
			sdk, data, server := c.dial(), bytes.Repeat([]byte("0123456"), 5<<20), c.chunkservers[0]
			f, err := sdk.Create(t.Context(), "/big")
			must(t, err)
			_, err = f.Write(data) // most of which is then in a draft
			must(t, err)
			_, err = f.ReadAt(make([]byte, 1), 0) // waits for that
			must(t, err)
			save, restore := func(to string) { c.run("backup", to) }, c.restore
			if how == "snapshot of etcd" {
				save, restore = c.snapshot, c.rollBack
			}
			save(c.path("older"))
			kept, witnessed := "Kept: 35 copies", how != "backup, and the disk never heard of more"
			if must(t, f.Close()); !witnessed { // no disk's mark will show the restore
				_ = server.stop(syscall.SIGKILL)
			} else {
				kept = "Kept: 36 copies"
				must(t, sdk.WriteFile(t.Context(), "/small", []byte("under the same grant")))
				time.Sleep(time.Second) // for a heartbeat
				must(t, server.stop(syscall.SIGTERM))
			}
			must(t, sdk.Close())
			c.run("backup", c.path("newer"))

			restore(c.path("older"))
			c.await("a leader", func(*client.Status) bool { return true })
			time.Sleep(4 * time.Second) // the writer's session ends before the disk is back
			server.start()
			c.awaitDisks(1)
			time.Sleep(2 * time.Second)
			wantIn(t, c.run("fsck"), kept)
			time.Sleep(time.Second)

			c.restore(c.path("newer"))
			c.awaitDisks(1)
			if got, err := c.dial().ReadFile(t.Context(), "/big"); !bytes.Equal(got, data) {
				t.Errorf("the acknowledged file is lost: %v", err)
			}
			if witnessed {
				wantText(t, c.address(), "/small", "under the same grant")
			}
		})
	}
}

// inflate copies a backup, and adds that many MiB of dummy pages. A restore does not decode them.
func inflate(t *testing.T, from, to string, mib int) {
	backup := []byte(readText(t, from))
	start := len(wire.BackupPrefix) + len("0123456789abcdef\n") + 1 // up to the first key
	file, err := os.Create(to)
	must(t, err)
	buffered, sum := bufio.NewWriter(file), sha256.New()
	out := io.MultiWriter(buffered, sum)
	_, _ = out.Write(backup[:start]) // Flush reports errors
	encoder, page := codec.NewEncoder(out, &codec.MsgpackHandle{WriteExt: true}), make([]byte, 6500)
	for i := range mib << 20 / len(page) {
		encoder.MustEncode([]any{fmt.Sprintf("/flatdfs/page/i/%08x", i+1000), page})
	}
	_, _ = out.Write(backup[start : len(backup)-sha256.Size])
	_, _ = buffered.Write(sum.Sum(nil))
	must(t, errors.Join(buffered.Flush(), file.Close()))
}

func TestARestoreDoesNotFillEtcdsMemory(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, shape{replicas: 1})
	c.run("backup", c.path("small"))
	inflate(t, c.path("small"), c.path("large"), *restoreMiB)
	etcd := c.etcd[0]
	must(t, errors.Join(c.masters[0].stop(syscall.SIGTERM), etcd.stop(syscall.SIGTERM), os.RemoveAll(c.etcdDir(0))))
	etcd.start()
	peak := 0 // without the database's own pages, which the kernel takes back as it needs
	stop := bystander(t, 20*time.Millisecond, func() error {
		peak = max(peak, statusMiB(etcd.cmd.Process.Pid, "RssAnon"))
		return nil
	})
	c.run("restore", "--etcd", etcd.address, c.path("large"))
	stop()
	if t.Logf("etcd took %d MiB", peak); peak == 0 || peak > 280 {
		t.Fail()
	}
}
