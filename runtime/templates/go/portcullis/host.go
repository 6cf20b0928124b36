package portcullis

// What the host does for a guest. The host traps on text that is not UTF-8, so none gets past these functions.

import (
	"encoding/json"
	"errors"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// Bytes is a string or a byte slice.
type Bytes interface{ ~string | ~[]byte }

// Config returns one of the entry's configs. A list or a map arrives as JSON.
func Config(key string) (value string, found bool) {
	if !allText(key) {
		return "", false
	}
	return hostConfig(key)
}

// MustConfig returns a config that is required. If it is missing or empty, the call ends as unavailable, by a panic
// that this package recovers.
func MustConfig(key string) string {
	value, _ := Config(key)
	if value == "" {
		panic(Unavailable("set `%s` in configs", key))
	}
	return value
}

// ConfigKeys lists the entry's configs, sorted.
func ConfigKeys() []string { return hostConfigKeys() }

// Hash names a hash function.
type Hash uint8

// The hashes of [Digest] and [HMAC].
const (
	SHA1 Hash = iota
	SHA256
	SHA384
	SHA512
)

// Digest hashes data.
func Digest[D Bytes](hash Hash, data D) []byte { return hostDigest(hash, string(data)) }

// HMAC signs data with a key.
func HMAC[K, D Bytes](hash Hash, key K, data D) []byte {
	return hostHMAC(hash, string(key), string(data))
}

// Equal takes the same time whatever the two hold. Compare secrets with nothing else.
func Equal[A, B Bytes](a A, b B) bool { return hostEqual(string(a), string(b)) }

// Verify checks a signature. The algorithm is named as in a JWT, and the public key is a JWK or PEM.
// An error says that one of those two is unusable, and means unavailable.
func Verify[M, S Bytes](algorithm, key string, message M, signature S) (bool, error) {
	if !allText(algorithm, key) {
		return false, Unavailable("the algorithm or the key is not UTF-8")
	}
	return hostVerify(algorithm, key, string(message), string(signature))
}

// VerifyPassword checks a password against a bcrypt or Argon2 hash. An error means unavailable.
func VerifyPassword(password, hash string) (bool, error) {
	if !allText(hash) {
		return false, Unavailable("the hash is not UTF-8")
	}
	return hostVerifyPassword(password, hash)
}

// FirstUse is true for exactly one of all calls with this key within the period, on all nodes. Check a credential's
// signature first, or anyone can fill the table. An error means unavailable.
func FirstUse[K Bytes](key K, period time.Duration) (bool, error) {
	// A bare 600 is 600 ns. Rounding that up would hide the mistake.
	if period < time.Second {
		return false, Unavailable("the period of FirstUse is %s, and must be at least 1s", period)
	}
	return hostFirstUse(string(key), uint32(min(math.Ceil(period.Seconds()), math.MaxUint32)))
}

// JWTRules says which tokens [VerifyJWT] takes.
type JWTRules struct {
	// Keys is the URL of a key set, at an origin in allowHosts; or a key set, a JWK or PEM.
	Keys string
	// Issuers has the values that "iss" may have.
	Issuers []string
	// Audiences has the values of which "aud" must hold one.
	Audiences []string
	// AnyAudience lets Audiences be empty. The guest must then check whom the token is for.
	AnyAudience bool
}

// VerifyJWT checks a token's signature, issuer, audience and times. It returns the claims, with numbers as
// [json.Number].
//
// The error is [ErrNotMine] for what is no JWT of these issuers, [ErrRejected] for an expired or invalid one, and
// [ErrUnavailable] if the keys are out of reach.
func VerifyJWT(token string, rules JWTRules) (map[string]any, error) {
	switch {
	case len(rules.Issuers) == 0:
		return nil, Unavailable("JWTRules needs Issuers")
	case len(rules.Audiences) == 0 && !rules.AnyAudience:
		return nil, Unavailable("JWTRules needs Audiences, or else AnyAudience")
	case !allText(rules.Keys) || !allText(rules.Issuers...) || !allText(rules.Audiences...):
		return nil, Unavailable("JWTRules holds text that is not UTF-8")
	case !allText(token):
		return nil, ErrNotMine
	}
	text, err := hostVerifyJWT(token, rules)
	if err != nil {
		return nil, err
	}
	var claims map[string]any
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&claims); err != nil {
		return nil, err
	}
	return claims, nil
}

var errExpired = verdictError{errors.New("the token has expired"), ErrRejected}

func allText(texts ...string) bool {
	return !slices.ContainsFunc(texts, func(text string) bool { return !utf8.ValidString(text) })
}
