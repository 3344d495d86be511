package batch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

type number int

func (number) SizeVT() int { return 100 }

type replies struct {
	tags   []Tag
	values []number
}

func exchange[T any](ctx context.Context, ch chan T) (send func(T) error, recv func() (T, error)) {
	return func(v T) error {
			select {
			case ch <- v:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		}, func() (v T, err error) {
			select {
			case v = <-ch:
			case <-ctx.Done():
				err = ctx.Err()
			}
			return v, err
		}
}

// connect serves each stream that the caller opens with handle, and counts the messages sent.
func connect(t *testing.T, budget int64, handle func([]Call[number, number])) (*Caller[number, number], *atomic.Int64) {
	messages := new(atomic.Int64)
	h := Handler[number, number]{Budget: NewBudget(budget), Cost: number.SizeVT, Handle: handle}
	c := NewCaller(time.Second, func(ctx context.Context) (ClientStream[number, number], error) {
		ask, asked := exchange(ctx, make(chan []number))
		answer, answered := exchange(ctx, make(chan replies))
		go h.Serve(ctx, ServerStream[number, number]{ //nolint:errcheck // it ends with the stream
			Recv: asked,
			Send: func(tags []Tag, v []number) error {
				return answer(replies{append([]Tag{}, tags...), append([]number{}, v...)})
			},
		})
		return ClientStream[number, number]{
			Send: func(v []number) error {
				messages.Add(1)
				time.Sleep(time.Millisecond)
				return ask(append([]number{}, v...))
			},
			Recv: func() ([]Tag, []number, error) {
				r, err := answered()
				return r.tags, r.values, err
			},
		}, nil
	})
	t.Cleanup(c.Close)
	return c, messages
}

func TestCallsShareMessagesStayInBudgetAndGetTheirOwnReply(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var held atomic.Int64
		c, messages := connect(t, 40_000, func(calls []Call[number, number]) {
			if held.Add(int64(len(calls))) > 100 {
				t.Errorf("the server holds %d calls", held.Load())
			}
			for _, call := range calls {
				time.AfterFunc(time.Duration(call.Request%7)*time.Millisecond, func() {
					held.Add(-1)
					call.Reply(-call.Request)
				})
			}
		})
		var callers sync.WaitGroup
		for n := range number(2000) {
			callers.Go(func() {
				if got, err := c.Call(t.Context(), n); err != nil || got != -n {
					t.Errorf("call %d: %d, %v", n, got, err)
				}
			})
		}
		if callers.Wait(); messages.Load() > 10 {
			t.Errorf("%d messages", messages.Load())
		}
	})
}

func TestASilentServerFailsItsCallsAndTheNextCallStartsOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := connect(t, 40_000, func(calls []Call[number, number]) {
			if calls[0].Request > 0 {
				calls[0].Reply(1)
			}
		})
		start := time.Now()
		_, err := c.Call(t.Context(), 0)
		if err == nil || errors.Is(err, ErrNotSent) || time.Since(start) < time.Second {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
		if _, err := c.Call(t.Context(), 1); err != nil {
			t.Error(err)
		}
		c.Close()
		if _, err := c.Call(t.Context(), 1); !errors.Is(err, ErrNotSent) || !errors.Is(err, ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	})
}

func TestCallersThatNeverReadHoldOnlyTheirOwnShares(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget, stalled = 100_000, 50
		taken := map[number]int{} // by caller
		var mu sync.Mutex
		h := Handler[number, number]{Budget: NewBudget(budget), Cost: number.SizeVT}
		h.Handle = func(calls []Call[number, number]) {
			mu.Lock()
			defer mu.Unlock()
			for _, call := range calls {
				taken[call.Request]++
				call.Reply(0)
			}
		}
		ctx, cancel := context.WithCancel(t.Context())
		serve := func(caller number, reads bool) {
			ask, asked := exchange(ctx, make(chan []number, 1))
			_ = ask(slices.Repeat([]number{caller}, 1000))
			go h.Serve(ctx, ServerStream[number, number]{ //nolint:errcheck // it ends with the test
				Peer: Peer(fmt.Sprint(caller)), Recv: asked,
				Send: func([]Tag, []number) error {
					if !reads {
						<-ctx.Done()
					}
					return ctx.Err()
				},
			})
			synctest.Wait()
		}
		for range 8 { // more streams must not give a caller a larger share
			serve(0, false)
		}
		if taken[0]*100 > budget/4 {
			t.Errorf("one caller holds %d calls", taken[0])
		}
		for caller := range number(stalled) {
			serve(caller, false)
		}
		if serve(stalled, true); taken[stalled] != 1000 {
			t.Errorf("beside callers that do not read, %d of 1000 calls were answered", taken[stalled])
		}
		if used := h.Budget.used; used > budget+stalled*budget/floorDivisor {
			t.Errorf("%d bytes are held", used)
		}
		cancel()
		if synctest.Wait(); h.Budget.used != 0 || len(h.Budget.shares) != 0 {
			t.Errorf("%d bytes and %d shares outlast their callers", h.Budget.used, len(h.Budget.shares))
		}
	})
}
