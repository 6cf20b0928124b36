from portcullis import Actor, Reject, Request, equal, required_config


def authenticate(request: Request) -> Actor | None:
    sent = request.header("x-api-key")
    if sent is None:
        return None
    key, user = required_config("key"), required_config("user")
    if not equal(sent, key):
        raise Reject("wrong API key")
    return Actor(user, attributes={"via": "api-key"})
