//go:build !wasip1

package portcullis

// The host under `go test`. None of it is in a built guest.

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/json"
	"hash"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"
)

// FakeHost runs the guest in a test. It computes digests and HMACs, and takes all else from its fields: what they do
// not name is never valid. Outside its methods, the guest sees a host with no field set.
type FakeHost struct {
	Configs map[string]string

	Method, Authority, PathWithQuery string
	ClientAddress                    string
	ClientCertificate                *Certificate

	// HTTP answers what is sent through http.DefaultTransport or a clone of it. If it is nil, nothing gets a reply.
	HTTP http.HandlerFunc
	// Tokens has the claims of each JWT that counts as signed. "iss", "aud", "exp" and "nbf" are checked.
	Tokens map[string]map[string]any
	// Passwords has the password of each hash. Any other hash is malformed.
	Passwords map[string]string
	// Verify says whether a signature is right. If it is nil, none is.
	Verify func(algorithm, key string, message, signature []byte) bool
	// Down makes VerifyJWT and FirstUse unavailable.
	Down bool

	usedUntil map[string]time.Time
}

var (
	oneCall, oneUse sync.Mutex
	running         atomic.Pointer[FakeHost]
)

// Authenticate calls the guest with headers such as "x-api-key: s3cret". The host remembers first uses between calls.
func (h *FakeHost) Authenticate(headers ...string) Result {
	defer h.enter()()
	request := &Request{}
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ":")
		request.Headers = append(request.Headers, Header{strings.ToLower(name), strings.Trim(value, " \t")})
	}
	result := decide(request)
	id := result.ID
	badID := id == "" || len(id) > 255 || id != strings.TrimSpace(id) || strings.ContainsFunc(id, unicode.IsControl)
	if result.Verdict == "accept" && badID {
		return Result{Verdict: "failed", Reason: "an id has 1 to 255 bytes, no control characters and no outer spaces"}
	}
	return result
}

// Check loads the guest, and returns why it refuses its configs.
func (h *FakeHost) Check() error {
	defer h.enter()()
	return check()
}

func (h *FakeHost) enter() (leave func()) {
	oneCall.Lock()
	running.Store(h)
	return func() {
		running.Store(nil)
		oneCall.Unlock()
	}
}

func fake() *FakeHost { return cmp.Or(running.Load(), &FakeHost{}) }

func hostConfig(key string) (string, bool) {
	value, found := fake().Configs[key]
	return value, found
}

func hostConfigKeys() []string            { return slices.Sorted(maps.Keys(fake().Configs)) }
func hostMethod() string                  { return fake().Method }
func hostAuthority() string               { return fake().Authority }
func hostPathWithQuery() string           { return fake().PathWithQuery }
func hostClientAddress() string           { return fake().ClientAddress }
func hostClientCertificate() *Certificate { return fake().ClientCertificate }
func hostEqual(a, b string) bool          { return a == b }

var hashes = [...]func() hash.Hash{SHA1: sha1.New, SHA256: sha256.New, SHA384: sha512.New384, SHA512: sha512.New}

func hostDigest(h Hash, data string) []byte    { return sum(hashes[h](), data) }
func hostHMAC(h Hash, key, data string) []byte { return sum(hmac.New(hashes[h], []byte(key)), data) }

func sum(state hash.Hash, data string) []byte {
	state.Write([]byte(data))
	return state.Sum(nil)
}

func hostVerify(algorithm, key, message, signature string) (bool, error) {
	verify := fake().Verify
	return verify != nil && verify(algorithm, key, []byte(message), []byte(signature)), nil
}

func hostVerifyPassword(password, hash string) (bool, error) {
	right, found := fake().Passwords[hash]
	if !found {
		return false, Unavailable("the hash is not in FakeHost.Passwords")
	}
	return password == right, nil
}

func hostFirstUse(key string, seconds uint32) (bool, error) {
	oneUse.Lock()
	defer oneUse.Unlock()
	h := fake()
	switch {
	case h.Down:
		return false, Unavailable("the store is down")
	case len(key) > 16<<10 || seconds > 31*24*3600:
		return false, Unavailable("a key has at most 16 KiB, and is kept for at most 31 days")
	case time.Now().Before(h.usedUntil[key]):
		return false, nil
	case h.usedUntil == nil:
		h.usedUntil = map[string]time.Time{}
	}
	h.usedUntil[key] = time.Now().Add(time.Duration(seconds) * time.Second)
	return true, nil
}

func hostVerifyJWT(token string, rules JWTRules) (string, error) {
	text, err := json.Marshal(fake().Tokens[token])
	if err != nil {
		return "", err
	}
	// Read back, so that the types are JSON's whatever the test wrote.
	var claims map[string]any
	if err := json.Unmarshal(text, &claims); err != nil {
		return "", err
	}
	issuer, hasIssuer := claims["iss"].(string)
	expiry, hasExpiry := claims["exp"].(float64)
	start, _ := claims["nbf"].(float64)
	audiences, isList := claims["aud"].([]any)
	if !isList {
		audiences = []any{claims["aud"]}
	}
	held := func(audience string) bool { return slices.Contains(audiences, any(audience)) }
	switch now := float64(time.Now().Unix()); {
	case !hasIssuer || !slices.Contains(rules.Issuers, issuer):
		return "", ErrNotMine
	case fake().Down:
		return "", Unavailable("the keys are out of reach")
	case !hasExpiry:
		return "", Reject("the token has no expiry")
	case expiry <= now:
		return "", errExpired
	case start > now:
		return "", Reject("the token is not valid yet")
	case len(rules.Audiences) > 0 && !slices.ContainsFunc(rules.Audiences, held):
		return "", Reject("the token is for another audience")
	}
	return string(text), nil
}

// The fake sits in the dialers, since those are what a clone of the transport keeps.
func init() {
	http.DefaultTransport = &http.Transport{
		DialContext:       dialFake("http"),
		DialTLSContext:    dialFake("https"),
		DisableKeepAlives: true,
	}
}

func dialFake(scheme string) func(context.Context, string, string) (net.Conn, error) {
	return func(context.Context, string, string) (net.Conn, error) {
		handler := fake().HTTP
		if handler == nil {
			return nil, Unavailable("no reply, since FakeHost.HTTP is nil")
		}
		client, server := net.Pipe()
		go func() {
			defer server.Close()
			request, err := http.ReadRequest(bufio.NewReader(server))
			if err != nil {
				return
			}
			// A pipe has no buffer, so the client must finish writing even if the handler reads nothing.
			body, _ := io.ReadAll(request.Body)
			request.Body = io.NopCloser(bytes.NewReader(body))
			request.URL.Scheme, request.URL.Host = scheme, request.Host
			reply := httptest.NewRecorder()
			handler(reply, request)
			_ = reply.Result().Write(server) // It fails only if the client has hung up.
		}()
		return client, nil
	}
}
