//go:build wasip1

package portcullis

// The imports of wit/authenticator.wit. A list of bytes is passed as a string, which is laid out the same.

import (
	"errors"
	_ "unsafe" // for go:linkname
)

//go:wasmimport portcullis:auth/config@1.1.0 get
func configGet(key string, out *words)

//go:wasmimport portcullis:auth/config@1.1.0 keys
func configKeys(out *words)

//go:wasmimport portcullis:auth/request@1.1.0 method
func requestMethod(out *words)

//go:wasmimport portcullis:auth/request@1.1.0 authority
func requestAuthority(out *words)

//go:wasmimport portcullis:auth/request@1.1.0 path-with-query
func requestPathWithQuery(out *words)

//go:wasmimport portcullis:auth/verdict@1.1.0 reject
func verdictReject(reason string)

//go:wasmimport portcullis:auth/verdict@1.1.0 unavailable
func verdictUnavailable(reason string)

//go:wasmimport portcullis:auth/crypto@1.1.0 digest
func cryptoDigest(hash uint32, data string, out *words)

//go:wasmimport portcullis:auth/crypto@1.1.0 hmac
func cryptoHMAC(hash uint32, key, data string, out *words)

//go:wasmimport portcullis:auth/crypto@1.1.0 equal
func hostEqual(a, b string) bool

//go:wasmimport portcullis:auth/crypto@1.1.0 verify
func cryptoVerify(algorithm, key, message, signature string, out *words)

//go:wasmimport portcullis:auth/crypto@1.1.0 verify-password
func cryptoVerifyPassword(password, hash string, out *words)

//go:wasmimport portcullis:auth/jwt@1.1.0 verify
func jwtVerify(token, keys string, issuers, issuerCount, audiences, audienceCount uint32, out *words)

//go:wasmimport portcullis:auth/fetch@1.1.0 send
func fetchSend(method, url string, headers, headerCount uint32, body string, out *words)

//go:wasmimport portcullis:auth/replay@1.1.0 first-use
func replayFirstUse(key string, seconds uint32, out *words)

//go:wasmimport portcullis:auth/connection@1.1.0 client-address
func connectionClientAddress(out *words)

//go:wasmimport portcullis:auth/connection@1.1.0 client-certificate
func connectionClientCertificate(out *words)

func hostConfig(key string) (string, bool) {
	defer release(borrow())
	configGet(key, &out)
	return takeOption()
}

func hostConfigKeys() []string {
	defer release(borrow())
	configKeys(&out)
	return takeStrings(out[0], out[1])
}

func hostMethod() string        { return ask(requestMethod) }
func hostAuthority() string     { return ask(requestAuthority) }
func hostPathWithQuery() string { return ask(requestPathWithQuery) }
func hostClientAddress() string { return ask(connectionClientAddress) }

func hostClientCertificate() *Certificate {
	defer release(borrow())
	if connectionClientCertificate(&out); byte(out[0]) == 0 {
		return nil
	}
	return &Certificate{
		DER:      takeBytes(out[1], out[2]),
		Subject:  takeString(out[3], out[4]),
		URIs:     takeStrings(out[5], out[6]),
		DNSNames: takeStrings(out[7], out[8]),
	}
}

func hostDigest(hash Hash, data string) []byte {
	defer release(borrow())
	cryptoDigest(uint32(hash), data, &out)
	return takeBytes(out[0], out[1])
}

func hostHMAC(hash Hash, key, data string) []byte {
	defer release(borrow())
	cryptoHMAC(uint32(hash), key, data, &out)
	return takeBytes(out[0], out[1])
}

func hostVerify(algorithm, key, message, signature string) (bool, error) {
	return confirm(func() { cryptoVerify(algorithm, key, message, signature, &out) })
}

func hostVerifyPassword(password, hash string) (bool, error) {
	return confirm(func() { cryptoVerifyPassword(password, hash, &out) })
}

func hostFirstUse(key string, seconds uint32) (bool, error) {
	return confirm(func() { replayFirstUse(key, seconds, &out) })
}

func hostVerifyJWT(token string, rules JWTRules) (string, error) {
	defer release(borrow())
	issuers, issuerCount := giveStrings(rules.Issuers)
	audiences, audienceCount := giveStrings(rules.Audiences)
	if jwtVerify(token, rules.Keys, issuers, issuerCount, audiences, audienceCount, &out); byte(out[0]) == 0 {
		return takeString(out[1], out[2]), nil
	}
	switch byte(out[1]) {
	case 0:
		return "", ErrNotMine
	case 1:
		return "", errExpired
	case 2:
		return "", takeError(ErrRejected, out[2], out[3])
	}
	return "", takeError(ErrUnavailable, out[2], out[3])
}

// send is what _overlay/roundtrip.go calls, even before this package has started. Names and values alternate.
//
//go:linkname send portcullis.send
func send(method, url string, headers []string, body string) (int, []string, []byte, error) {
	if !allText(method, url) {
		return 0, nil, nil, verdictError{errors.New("the method or the URL is not UTF-8"), ErrUnavailable}
	}
	defer release(borrow())
	list, count := giveStrings(headers)
	if fetchSend(method, url, list, count/2, body, &out); byte(out[0]) != 0 {
		return 0, nil, nil, takeError(ErrUnavailable, out[1], out[2])
	}
	return int(uint16(out[1])), takeStrings(out[2], 2*out[3]), takeBytes(out[4], out[5]), nil
}

// ask calls an import that returns option<string>.
func ask(call func(*words)) string {
	defer release(borrow())
	call(&out)
	text, _ := takeOption()
	return text
}

// confirm calls an import that returns result<bool, string>.
func confirm(call func()) (bool, error) {
	defer release(borrow())
	if call(); byte(out[0]) != 0 {
		return false, takeError(ErrUnavailable, out[1], out[2])
	}
	return byte(out[1]) == 1, nil
}

func takeOption() (string, bool) {
	if byte(out[0]) == 0 {
		return "", false
	}
	return takeString(out[1], out[2]), true
}

func takeError(verdict error, address, length uint32) error {
	return verdictError{errors.New(takeString(address, length)), verdict}
}
