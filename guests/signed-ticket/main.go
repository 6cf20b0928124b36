// Accepts tickets signed with an Ed25519 key, so that the server holds nothing that can make one.
//
//	x-ticket: <user>.<Unix time of expiry>.<signature of all before it, in base64url without padding>
//
// configs: publicKey is the 32 bytes of the key, in base64.
package main

import (
	"encoding/base64"
	"strconv"
	"strings"
	"time"

	"guest/portcullis"
)

// publicKey returns the configured key as a JWK.
func publicKey() (string, error) {
	text, _ := portcullis.Config("publicKey")
	key, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(key) != 32 {
		return "", portcullis.Unavailable("set publicKey in configs to an Ed25519 key, in base64")
	}
	return `{"kty":"OKP","crv":"Ed25519","x":"` + base64.RawURLEncoding.EncodeToString(key) + `"}`, nil
}

// cutLast splits at the last dot, since a user's name may hold dots too.
func cutLast(text string) (before, after string) {
	dot := strings.LastIndexByte(text, '.')
	return text[:max(dot, 0)], text[dot+1:]
}

func authenticate(r *portcullis.Request) (*portcullis.Actor, error) {
	ticket, found := r.Header("x-ticket")
	if !found {
		return nil, nil
	}
	key, err := publicKey()
	if err != nil {
		return nil, err
	}
	message, encoded := cutLast(ticket)
	signature, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil {
		return nil, portcullis.Reject("wrong signature")
	}
	if genuine, err := portcullis.Verify("EdDSA", key, message, signature); err != nil {
		return nil, err
	} else if !genuine {
		return nil, portcullis.Reject("wrong signature")
	}
	user, expiry := cutLast(message)
	if seconds, err := strconv.ParseInt(expiry, 10, 64); err != nil || time.Now().Unix() >= seconds {
		return nil, portcullis.Reject("the ticket has expired")
	}
	return &portcullis.Actor{ID: user}, nil
}

func init() {
	portcullis.Authenticate = authenticate
	portcullis.Check = func() error {
		_, err := publicKey()
		return err
	}
}

func main() {}
