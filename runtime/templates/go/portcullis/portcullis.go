// Package portcullis is what a guest needs from its host. wit/authenticator.wit has the limits of each function.
//
// Return its errors as they are, or wrapped with %w, and each ends in the right verdict.
package portcullis

import (
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
)

// Authenticate is called for each request. Set it in an init function.
//
// It returns an actor, or nil for "not mine", or an error from this package. Any other error, like a panic, is a
// failure of the guest.
var Authenticate func(*Request) (*Actor, error)

// Check, if set, is called once at load, in an instance that is then thrown away. An error refuses the entry.
var Check func() error

// The verdicts that an error can stand for. Tell them apart with [errors.Is].
var (
	ErrRejected    = errors.New("rejected")
	ErrUnavailable = errors.New("unavailable")
	ErrNotMine     = errors.New("not mine")
)

// Reject says that the credential is of this guest's kind, and bad. The operator sees the reason; the client gets 401.
func Reject(format string, args ...any) error {
	return verdictError{fmt.Errorf(format, args...), ErrRejected}
}

// Unavailable says that the guest could not tell. The client gets 503, unless another entry accepts.
func Unavailable(format string, args ...any) error {
	return verdictError{fmt.Errorf(format, args...), ErrUnavailable}
}

type verdictError struct {
	error
	verdict error
}

func (e verdictError) Is(target error) bool { return target == e.verdict }

// As finds the cause. There is no Unwrap, so that a verdict overrules any that it wraps.
func (e verdictError) As(target any) bool { return errors.As(e.error, target) }

// Result is how a call ended.
type Result struct {
	// Verdict is accept, abstain, reject, unavailable or failed, as in cases.yaml.
	Verdict string
	Reason  string
	// The actor, with its attributes as the host gets them.
	ID         string
	Kind       Kind
	Attributes map[string]string
	// Stack says where a panic began.
	Stack string
}

func decide(request *Request) Result {
	return recovering(func() Result {
		if Authenticate == nil {
			return resultOf(errors.New("set portcullis.Authenticate in an init function"))
		}
		actor, err := Authenticate(request)
		if err != nil {
			return resultOf(err)
		}
		if actor == nil {
			return Result{Verdict: "abstain"}
		}
		attributes, err := actor.encode()
		if err != nil {
			return resultOf(err)
		}
		return Result{Verdict: "accept", ID: actor.ID, Kind: actor.Kind, Attributes: attributes}
	})
}

func check() error {
	result := recovering(func() Result {
		if Authenticate == nil {
			return Result{Reason: "set portcullis.Authenticate in an init function"}
		}
		if Check != nil {
			if err := Check(); err != nil {
				return resultOf(err)
			}
		}
		return Result{Verdict: "accept"}
	})
	if result.Verdict != "accept" {
		return errors.New(result.Reason)
	}
	return nil
}

func resultOf(err error) Result {
	verdict, reason := "failed", err.Error()
	var late interface{ Timeout() bool }
	switch {
	case errors.Is(err, ErrRejected):
		verdict = "reject"
	case errors.Is(err, ErrUnavailable), errors.As(err, &late) && late.Timeout():
		verdict = "unavailable"
	case errors.Is(err, ErrNotMine):
		verdict = "abstain"
	}
	reason = withoutQueries(reason[:min(len(reason), 1024)])
	return Result{Verdict: verdict, Reason: strings.ToValidUTF8(reason, "\uFFFD")}
}

// withoutQueries cuts each quoted URL at its query, which may hold a credential. net/http's errors quote the URL.
func withoutQueries(reason string) string {
	before, rest, found := strings.Cut(reason, `"http`)
	if !found {
		return reason
	}
	rest = `"http` + rest
	quoted, err := strconv.QuotedPrefix(rest)
	if err != nil {
		quoted = rest // It was cut short.
	}
	url, _, hasQuery := strings.Cut(quoted, "?")
	if hasQuery {
		url += `"`
	}
	return before + url + withoutQueries(rest[len(quoted):])
}

func recovering(run func() Result) (result Result) {
	defer func() {
		if value := recover(); value != nil {
			err, isError := value.(error)
			if !isError {
				err = fmt.Errorf("%v", value)
			}
			if result = resultOf(err); result.Verdict == "failed" {
				result.Stack = stack()
			}
		}
	}()
	return run()
}

// stack leaves out the arguments, which the runtime's own trace shows and which may be secret.
func stack() string {
	var text strings.Builder
	callers := make([]uintptr, 16)
	frames := runtime.CallersFrames(callers[:runtime.Callers(4, callers)])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		fmt.Fprintf(&text, "%s at %s:%d\n", frame.Function, frame.File, frame.Line)
	}
	return text.String()
}
