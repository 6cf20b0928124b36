// build.sh lays this over net/http's file of the same name, so that every Transport sends through the host.

package http

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	_ "unsafe" // for go:linkname
)

// The body is in imports.go, which the standard library cannot import.
//
//go:linkname portcullisSend portcullis.send
func portcullisSend(method, url string, headers []string, body string) (int, []string, []byte, error)

// RoundTrip implements [RoundTripper]. The whole guest waits for the reply.
func (t *Transport) RoundTrip(request *Request) (*Response, error) {
	if request.Body != nil {
		defer request.Body.Close()
	}
	if request.URL == nil {
		return nil, errors.New("http: nil Request.URL")
	}
	// Ignoring these would trust servers that the author meant to shut out.
	if c := t.TLSClientConfig; c != nil && request.URL.Scheme == "https" && (c.RootCAs != nil ||
		c.VerifyConnection != nil || c.VerifyPeerCertificate != nil ||
		len(c.Certificates) > 0 || c.GetClientCertificate != nil) {
		return nil, errors.New("the host makes a guest's TLS connections: leave certificates out of TLSClientConfig")
	}
	headers, err := portcullisHeaders(request.Header)
	if err != nil {
		return nil, err
	}
	var body strings.Builder
	if request.Body != nil {
		if _, err := io.Copy(&body, request.Body); err != nil {
			return nil, err
		}
	}
	method, target := cmp.Or(request.Method, MethodGet), *request.URL
	target.User, target.Fragment = nil, ""

	if err := portcullisEnded(request.Context()); err != nil {
		return nil, err
	}
	status, headers, content, err := portcullisSend(method, target.String(), headers, body.String())
	if err != nil {
		return nil, err
	}
	if err := portcullisEnded(request.Context()); err != nil {
		return nil, err
	}

	response := &Response{
		Status:        strconv.Itoa(status) + " " + StatusText(status),
		StatusCode:    status,
		Proto:         "HTTP/1.1",
		ProtoMajor:    1,
		ProtoMinor:    1,
		Header:        Header{},
		Body:          io.NopCloser(bytes.NewReader(content)),
		ContentLength: int64(len(content)),
		Request:       request,
	}
	for pair := range slices.Chunk(headers, 2) {
		response.Header.Add(pair[0], pair[1])
	}
	if method == MethodHead {
		if response.ContentLength, err = strconv.ParseInt(response.Header.Get("Content-Length"), 10, 64); err != nil {
			response.ContentLength = -1
		}
	}
	return response, nil
}

// portcullisHeaders sorts them, because the host gives a kept reply only for the same headers.
func portcullisHeaders(header Header) ([]string, error) {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(header)) {
		if name != strings.ToValidUTF8(name, "") {
			return nil, errors.New("net/http: invalid header field name")
		}
		for _, value := range header[name] {
			pairs = append(pairs, strings.ToLower(name), value)
		}
	}
	if _, found := header["User-Agent"]; !found {
		pairs = append(pairs, "user-agent", "Go-http-client/1.1")
	}
	return pairs, nil
}

// portcullisEnded reads the clock itself, since no timer fires while the guest waits.
func portcullisEnded(ctx context.Context) error {
	if deadline, found := ctx.Deadline(); found && !time.Now().Before(deadline) {
		return context.DeadlineExceeded
	}
	return ctx.Err()
}
