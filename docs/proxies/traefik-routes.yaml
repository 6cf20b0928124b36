# Traefik asks Portcullis (9002) about each request for the service (8080).

http:
  routers:
    # Sign-in, the console and its API, which check their callers themselves, and the public keys.
    # Below a prefix such as /tools, put it before /_auth in this pattern.
    portcullis:
      rule: PathRegexp(`^/_auth/(login|logout|ui|api|whoami|jwks.json|.well-known)(/|$)`)
      # Traefik would otherwise prefer whichever rule is longer.
      priority: 10000
      service: portcullis
    service:
      rule: PathPrefix(`/`)
      priority: 1
      middlewares: [no-upgrade, checks]
      service: service
    # The rule above, narrowed to WebSockets, so change the two together. Without this router, handshakes lose the upgrade.
    websockets:
      rule: PathPrefix(`/`) && HeaderRegexp(`Upgrade`, `(?i)^websocket$`)
      # Low, so that an Upgrade header does not take a request away from a stricter router of yours.
      priority: 2
      middlewares: [only-websocket, checks]
      service: service

  middlewares:
    # Both routers use this list. Add your own middlewares here, so that an Upgrade header cannot avoid them.
    checks:
      chain:
        middlewares: [no-rerouting, portcullis, strip]
    # After any upgrade but a WebSocket, such as h2c, requests would flow past the check.
    no-upgrade:
      headers:
        customRequestHeaders:
          Upgrade: ""
    # The client may have sent a second Upgrade header.
    only-websocket:
      headers:
        customRequestHeaders:
          Upgrade: websocket
    no-rerouting:
      headers:
        customRequestHeaders:
          # Some frameworks route by these, past `excludedPaths`.
          X-Original-URL: ""
          X-Rewrite-URL: ""
    portcullis:
      forwardAuth:
        address: http://127.0.0.1:9002/_auth/check?cookies&redirect
        # Traefik would otherwise complete a relative redirect with the address above.
        preserveLocationHeader: true
        # With `true`, Traefik could pass on an X-Forwarded-Uri that it did not write.
        trustForwardHeader: false
        maxResponseBodySize: 4096
        # Each replaces the client's header of that name, or removes it.
        authResponseHeaders:
          - X-Portcullis-Actor
          - X-Portcullis-Actor-Type
          - X-Portcullis-Authenticator
          - X-DataHub-Actor
          - X-Portcullis-Assertion
          - X-Request-Id
          - Cookie
          # List every header in `attributeHeaders`.
          - X-User-Email
          - X-User-Groups
    strip:
      headers:
        customRequestHeaders:
          # The service needs no credential. Add the headers that your guests read.
          Authorization: ""

  services:
    portcullis:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9002
    service:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8080
