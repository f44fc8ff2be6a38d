# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# The metrics under promtool, and the status page in Chromium.

# Sets $site to the address of the page.
start_watched_server() {
    : >server.log
    start_server --http 127.0.0.1:0 "$@"
    await "$server" grep -q 'Attach it' server.log
    site=$(sed -n 's/^Watch it at //p' server.log)
}

# Debian's package would also install and start a Prometheus server, so it is only unpacked.
find_promtool() {
    PATH=$PATH:$repository/target/prometheus/usr/bin
    command -v promtool && return
    apt-get -qq download prometheus || { update_package_lists && apt-get -qq download prometheus; }
    mkdir -p "$repository/target"
    dpkg-deb --extract prometheus_*.deb "$repository/target/prometheus"
}

case_promtool() {
    local layout name
    find_promtool
    promtool check rules "$repository/configs/alerts.yml"
    promtool test rules "$repository/integration/clients/alerts-test.yml"

    make_image image
    for layout in direct shingled worm; do
        start_watched_server --set library.slots=4 --set disc.size=64MiB \
            --set staging.size=64MiB --set "array.layout=$layout" "$@"
        nbdcopy --flush image "$uri"
        railyard-fault array kill picker 2
        curl -fsS --noproxy '*' "${site}metrics" >scraped
        promtool check metrics <scraped
        grep -q ^railyard_staging_ scraped
        [[ $layout == direct ]] || grep -q "^railyard_${layout}_" scraped
        grep -oE 'railyard_[a-z_]+' "$repository/configs/alerts.yml" | while read -r name; do
            grep -q "^${name}[ {]" scraped || fail "an alert uses $name, which is not exported"
        done
        stop_server
        rm -r array
    done
}

# watch_page SET_SIZE [OPTION]...: keeps the pickers busy with three sets, while the browser looks.
watch_page() {
    local set_size=$1 load
    shift
    start_watched_server --set disc.size=4MiB "$@"
    fio --name=load --ioengine=nbd "--uri=$uri" --thread --rw=write:"$set_size" --bs=4k \
        --size=$((3 * set_size + 12288)) --fsync=1 --thinktime=300ms --time_based --runtime=280 \
        >fio.log 2>&1 &
    load=$!
    CHROMIUM=$(command -v chromium) node "$repository/integration/page/watch.js" "$site" array
    kill "$load"
    wait "$load" || true
    stop_server
    rm -r array
}

case_page() {
    local hostile='<img src=x onerror=alert(1)>&amp;'
    [[ -d $repository/integration/page/node_modules ]] || npm ci --prefix "$repository/integration/page"
    mkdir 0 1 "$hostile" 3
    watch_page $((12 << 20)) "$@" --set array.data_libraries=3 --set "array.paths=0,1,$hostile,3"
    watch_page $((128 << 20)) "$@" --set array.data_libraries=32 --set array.parity_libraries=3 \
        --set library.slots=10000

    start_watched_server "$@" --set array.layout=shingled
    railyard snapshot array create monday
    railyard volume array clone monday database --quota 7GB
    CHROMIUM=$(command -v chromium) node "$repository/integration/page/volumes.js" "$site" \
        database monday '7 GB'
    stop_server
}
