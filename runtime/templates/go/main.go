package main

import (
	"crypto/subtle"

	"guest/portcullis"
)

func authenticate(headers portcullis.Headers) *portcullis.Actor {
	sent, found := headers.Get("x-api-key")
	if !found {
		return nil
	}
	key, _ := portcullis.Config("key")
	user, hasUser := portcullis.Config("user")
	if key == "" || !hasUser {
		portcullis.Unavailable("set `key` and `user` in configs")
		return nil
	}
	if subtle.ConstantTimeCompare([]byte(sent), []byte(key)) != 1 {
		portcullis.Reject("wrong API key")
		return nil
	}
	return &portcullis.Actor{Kind: portcullis.User, ID: user, Attributes: map[string]string{"via": "api-key"}}
}

func init() { portcullis.Authenticate = authenticate }

// A guest is a library; main is never called.
func main() {}
