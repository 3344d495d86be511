package etcdconn

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/flatdfs/flatdfs/internal/etcdserver"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTheSmallerQuotaCountsAndNoneIsAGuess(t *testing.T) {
	for _, c := range []struct {
		set, reported int64
		want          Space
	}{
		{0, 0, Space{QuotaBytes: 2 << 30, QuotaIsGuess: true}},
		{8 << 30, 0, Space{QuotaBytes: 8 << 30}},
		{0, 4 << 30, Space{QuotaBytes: 4 << 30}},
		{8 << 30, 4 << 30, Space{QuotaBytes: 4 << 30}},
		{1 << 30, 4 << 30, Space{QuotaBytes: 1 << 30}},
	} {
		got := Config{QuotaBytes: c.set}.spaceIn(&etcdserverpb.StatusResponse{DbSizeQuota: c.reported})
		if got != c.want {
			t.Errorf("set to %d and reported as %d: %+v", c.set, c.reported, got)
		}
	}
}

func TestThereIsNoRoomWhileTheAlarmOfAnUnknownMemberIsUp(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	server, err := etcdserver.Start(t.Context(), etcdserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Log: log})
	must(t, err)
	stopped := make(chan error)
	go func() { stopped <- server.Serve(t.Context()) }()
	t.Cleanup(func() { must(t, <-stopped) })

	cfg := Config{Members: []string{server.Address()}, Log: log}
	client, err := cfg.client(server.Address())
	must(t, err)
	defer client.Close()
	_, err = etcdserverpb.NewMaintenanceClient(client.ActiveConnection()).Alarm(t.Context(), &etcdserverpb.AlarmRequest{
		Action: etcdserverpb.AlarmRequest_ACTIVATE, MemberID: 7, Alarm: etcdserverpb.AlarmType_NOSPACE,
	})
	must(t, err)

	conn, err := Dial(cfg)
	must(t, err)
	defer conn.Close()
	for _, up := range []bool{true, false} {
		for began := time.Now(); strings.Contains(conn.Space().NoRoom, "reached its quota") != up; {
			if time.Sleep(time.Millisecond); time.Since(began) > time.Minute {
				t.Fatalf("waiting for the alarm to be up (%v): %+v", up, conn.Space())
			}
		}
	}
	_, err = conn.Put(t.Context(), "key", "value")
	must(t, err)
}
