// build.sh adds this to the package if the guest imports golang-jwt, whose own ECDSA and EdDSA checks take more than a
// call's fuel. RSA fits, and is left alone so that token.Method keeps its type.
//
// The file is kept out of the package so that `go mod tidy` does not make every guest depend on golang-jwt.

package portcullis

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"

	"github.com/golang-jwt/jwt/v5"
)

func init() {
	methods := []jwt.SigningMethod{
		jwt.SigningMethodES256, jwt.SigningMethodES384, jwt.SigningMethodES512, jwt.SigningMethodEdDSA,
	}
	for _, method := range methods {
		jwt.RegisterSigningMethod(method.Alg(), func() jwt.SigningMethod { return verifiedByHost{method} })
	}
}

type verifiedByHost struct{ jwt.SigningMethod }

func (m verifiedByHost) Verify(message string, signature []byte, key any) error {
	encode := base64.RawURLEncoding.EncodeToString
	var jwk string
	var mismatch error
	switch method := m.SigningMethod.(type) {
	case *jwt.SigningMethodECDSA:
		key, fits := key.(*ecdsa.PublicKey)
		if !fits || key.Params().BitSize != method.CurveBits {
			return jwt.ErrInvalidKeyType
		}
		// The host would also take DER, which a JWT may not hold.
		if mismatch = jwt.ErrECDSAVerification; len(signature) != 2*method.KeySize {
			return mismatch
		}
		if max(key.X.BitLen(), key.Y.BitLen()) > method.CurveBits {
			return jwt.ErrInvalidKey
		}
		x, y := key.X.FillBytes(make([]byte, method.KeySize)), key.Y.FillBytes(make([]byte, method.KeySize))
		jwk = fmt.Sprintf(`{"kty":"EC","crv":%q,"x":%q,"y":%q}`, key.Params().Name, encode(x), encode(y))
	default:
		key, fits := key.(ed25519.PublicKey)
		if !fits {
			return jwt.ErrInvalidKeyType
		}
		jwk, mismatch = fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","x":%q}`, encode(key)), jwt.ErrEd25519Verification
	}
	if valid, err := Verify(m.Alg(), jwk, message, signature); !valid {
		return cmp.Or(err, mismatch)
	}
	return nil
}
