# What the built guest must answer. `portcullis guest test` runs these.
settings:                       # any keys of a `wasm` entry
  headers: [x-api-key]
  configs: {key: s3cret, user: ada}
cases:
  - name: the right key
    headers: {x-api-key: s3cret}
    expect: accept
    id: ada
    attributes: {via: api-key}
  - name: a wrong key
    headers: {x-api-key: guess}
    expect: reject
    reason: wrong API key
  - name: no key
    expect: skip
