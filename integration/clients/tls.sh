# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# STARTTLS with libnbd and qemu, which both use GnuTLS. It runs over TCP, because on a Unix socket
# libnbd does not check the server's certificate.

# make_authority DIRECTORY: an authority, and a server's and a client's certificate from it. All
# authorities have one name, or a client would not even offer a certificate from the wrong one.
make_authority() {
    local role new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2)
    mkdir "$1"
    "${new[@]}" -subj /CN=authority -keyout "$1/ca-key.pem" -out "$1/ca-cert.pem" \
        -addext keyUsage=keyCertSign
    for role in server client; do
        "${new[@]}" -subj "/CN=$role" -keyout "$1/$role-key.pem" -out "$1/$role-cert.pem" \
            -CA "$1/ca-cert.pem" -CAkey "$1/ca-key.pem" -addext basicConstraints=CA:FALSE \
            -addext subjectAltName=IP:127.0.0.1 -addext "extendedKeyUsage=${role}Auth" \
            -addext keyUsage=digitalSignature,keyEncipherment
    done
}

# Clients' directories: ours is right, theirs trusts another authority, anonymous has no
# certificate of its own, and impostor has one from the other authority.
make_certificates() {
    make_authority ours
    make_authority theirs
    mkdir anonymous impostor
    cp ours/ca-cert.pem anonymous
    cp theirs/client-*.pem impostor
    cat theirs/ca-cert.pem ours/ca-cert.pem >impostor/ca-cert.pem
}

tls_uri() {
    echo "nbds://127.0.0.1:$port/?tls-certificates=$scratch/$1"
}

# qemu_compare DIRECTORY: compares the drive with ./image.
qemu_compare() {
    qemu-img compare --object "tls-creds-x509,id=tls,endpoint=client,dir=$1" --image-opts \
        driver=file,filename=image "driver=nbd,host=127.0.0.1,port=$port,tls-creds=tls"
}

case_tls() {
    make_certificates
    make_image image
    start_tcp_server "${SMALL_ARRAY[@]}" --set "tls.certificates=$scratch/ours" "$@"
    nbdcopy image "$(tls_uri anonymous)"
    qemu_compare anonymous

    refused 'TLS' nbdinfo "nbd://127.0.0.1:$port"
    refused 'TLS' qemu-img info "nbd://127.0.0.1:$port"
    refused 'certificate' nbdinfo "$(tls_uri theirs)"
    refused 'certificate' qemu_compare theirs
    stop_server
}

case_tls_verify_peer() {
    local client
    make_certificates
    make_image image
    start_tcp_server "${SMALL_ARRAY[@]}" --set "tls.certificates=$scratch/ours" \
        --set tls.verify_peer=true "$@"
    for client in anonymous impostor; do
        refused 'TLS' nbdinfo "$(tls_uri "$client")"
        refused 'TLS|option' qemu_compare "$client"
    done
    grep 'peer sent no certificates' server.log
    grep 'invalid peer certificate' server.log

    nbdcopy image "$(tls_uri ours)"
    qemu_compare ours
    stop_server
}

case_tls_reload() {
    local client
    make_certificates
    start_tcp_server "${SMALL_ARRAY[@]}" --set "tls.certificates=$scratch/ours" "$@"
    qemu-io --object tls-creds-x509,id=tls,endpoint=client,dir=anonymous -t writeback --image-opts \
        "driver=nbd,host=127.0.0.1,port=$port,tls-creds=tls" -c 'write -P 7 0 1M' -c 'sleep 200000' &
    client=$!
    await "$client" status_is '.counters.host_bytes_written == 1048576'
    refused 'uses TLS' railyard reload array
    status_is '.clients | length == 1'

    # The certificates are read again too.
    cp theirs/server-*.pem ours
    railyard reload array --force
    status_is '.clients | length == 0'
    kill "$client"
    head -c 1M /dev/zero | tr '\0' '\7' >image
    qemu_compare theirs
    stop_server
}
