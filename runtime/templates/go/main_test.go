package main

import (
	"testing"

	"guest/portcullis"
)

func TestAuthenticate(t *testing.T) {
	host := portcullis.FakeHost{Configs: map[string]string{"key": "s3cret", "user": "ada"}}

	if got := host.Authenticate("x-api-key: s3cret"); got.Verdict != "accept" || got.ID != "ada" {
		t.Errorf("the right key: got %+v", got)
	}
	if got := host.Authenticate("x-api-key: guess"); got.Verdict != "reject" {
		t.Errorf("a wrong key: got %+v", got)
	}
	if got := host.Authenticate(); got.Verdict != "abstain" {
		t.Errorf("no key: got %+v", got)
	}
}
