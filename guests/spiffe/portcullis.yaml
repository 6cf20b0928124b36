tls:
  certFile: cert.pem
  keyFile: key.pem
  clientCaFile: bundle.pem   # the authorities of this trust domain only: each of them can name any id
authentication:
  authenticators:
    - type: wasm
      component: spiffe.wasm
      configs:
        trustDomain: example.org
