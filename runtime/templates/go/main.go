package main

import "guest/portcullis"

func authenticate(r *portcullis.Request) (*portcullis.Actor, error) {
	sent, found := r.Header("x-api-key")
	if !found {
		return nil, nil // Not mine: the next entry may know it.
	}
	key, user := portcullis.MustConfig("key"), portcullis.MustConfig("user")
	if !portcullis.Equal(sent, key) {
		return nil, portcullis.Reject("wrong API key")
	}
	return &portcullis.Actor{ID: user, Attributes: map[string]any{"via": "api-key"}}, nil
}

func init() { portcullis.Authenticate = authenticate }

func main() {} // Never called: a guest is a library.
