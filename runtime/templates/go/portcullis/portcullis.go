// Package portcullis binds wit/authenticator.wit to Go.
package portcullis

// Authenticate is called for each request. Set it in an init function. Nil means "not mine".
var Authenticate func(Headers) *Actor

// Check, if set, is called once at load. An error refuses the entry.
var Check func() error

// Header has a lower-case name, and a value that need not be UTF-8.
type Header struct{ Name, Value string }

// Headers keeps repeated names.
type Headers []Header

// Get returns the first value of a header.
func (headers Headers) Get(name string) (string, bool) {
	for _, header := range headers {
		if header.Name == name {
			return header.Value, true
		}
	}
	return "", false
}

// Kind tells a person from a program.
type Kind uint32

// The kinds of actor.
const (
	User Kind = iota
	Service
)

// Actor is who made the request. Its strings must be UTF-8.
type Actor struct {
	Kind       Kind
	ID         string
	Attributes map[string]string
}

// Config returns one of the entry's configs.
func Config(key string) (string, bool) {
	configGet(key, &result)
	return optionalResult()
}

// ConfigKeys lists the entry's configs.
func ConfigKeys() []string {
	configKeys(&result)
	return takeStrings(result[0], result[1])
}

// Method returns the request's method, if the host knows it.
func Method() (string, bool) {
	requestMethod(&result)
	return optionalResult()
}

// Authority returns the request's host and port, if the host knows them.
func Authority() (string, bool) {
	requestAuthority(&result)
	return optionalResult()
}

// PathWithQuery returns the request's target, if the host knows it.
func PathWithQuery() (string, bool) {
	requestPathWithQuery(&result)
	return optionalResult()
}

// Reject stops the chain with 401.
func Reject(reason string) { verdictReject(reason) }

// Unavailable says that the guest could not check.
func Unavailable(reason string) { verdictUnavailable(reason) }
