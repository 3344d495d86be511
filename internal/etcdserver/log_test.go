package etcdserver

import (
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"
)

func TestWarningsReachTheLogAtABoundedRate(t *testing.T) {
	var out logBuffer
	log := newEtcdLog(out.logger())
	for range 100 {
		log.zap().Warn("slow fdatasync")
	}
	if text := out.take(); strings.Count(text, `level=WARN msg="etcd: slow fdatasync"`) != 1 {
		t.Errorf("one warning, a hundred times:\n%s", text)
	}
	if skipped, ok := log.admit("slow fdatasync", time.Now().Add(repeatInterval)); !ok || skipped != 99 {
		t.Errorf("a minute later it is logged: %v, with %d skipped", ok, skipped)
	}
	for i := range 1000 {
		log.zap().Warn(fmt.Sprint("warning ", i))
	}
	if n := strings.Count(out.take(), "\n"); n == 0 || n > 2*lineBurst {
		t.Errorf("a thousand different warnings took %d lines", n)
	}
}

func TestOnlyASnapFileWithoutRoomIsSurvived(t *testing.T) {
	for failure, survived := range map[fs.PathError]bool{
		{Path: "2-7d1.snap", Err: syscall.ENOSPC}: true,
		{Path: "2-7d1.snap", Err: syscall.EIO}:    false,
		{Path: "0-0.wal", Err: syscall.ENOSPC}:    false,
	} {
		func() {
			defer func() {
				if (recover() == nil) != survived {
					t.Errorf("%v: want survived to be %v", &failure, survived)
				}
			}()
			newEtcdLog(new(logBuffer).logger()).zap().Panic("failed to save snapshot", zap.Error(&failure))
		}()
	}
}
