// Accepts tickets signed with an Ed25519 key, so that the server holds nothing that can make one.
//
//	x-ticket: <user>.<Unix time of expiry>.<signature of all before it, in base64url without padding>
//
// configs: publicKey is the 32 bytes of the key, in base64.
package main

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"strconv"
	"strings"
	"time"

	"guest/portcullis"
)

func publicKey() (ed25519.PublicKey, error) {
	text, _ := portcullis.Config("publicKey")
	key, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(key) != ed25519.PublicKeySize {
		return nil, errors.New("set publicKey in configs to an Ed25519 key, in base64")
	}
	return key, nil
}

// cutLast splits at the last dot, since a user's name may hold dots too.
func cutLast(text string) (before, after string) {
	dot := strings.LastIndexByte(text, '.')
	return text[:max(dot, 0)], text[dot+1:]
}

func holder(ticket string) (string, error) {
	key, err := publicKey()
	if err != nil {
		return "", err
	}
	message, encoded := cutLast(ticket)
	signature, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || !ed25519.Verify(key, []byte(message), signature) {
		return "", errors.New("wrong signature")
	}
	user, expiry := cutLast(message)
	if seconds, err := strconv.ParseInt(expiry, 10, 64); err != nil || time.Now().Unix() >= seconds {
		return "", errors.New("the ticket has expired")
	}
	return user, nil
}

func authenticate(headers portcullis.Headers) *portcullis.Actor {
	ticket, found := headers.Get("x-ticket")
	if !found {
		return nil
	}
	user, err := holder(ticket)
	if err != nil {
		portcullis.Reject(err.Error())
		return nil
	}
	return &portcullis.Actor{Kind: portcullis.User, ID: user}
}

func init() {
	portcullis.Authenticate = authenticate
	portcullis.Check = func() error {
		_, err := publicKey()
		return err
	}
}

func main() {}
