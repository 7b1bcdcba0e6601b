//! How callers' connections begin, share the limit and end. Linux has all of 127/8 on loopback.

use std::time::Duration;

use tokio::net::TcpSocket;
use tokio::time::timeout;

use super::proxy::guarding;
use super::*;

async fn connect_from(address: [u8; 4], site: &Site) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((address, 0).into()).unwrap();
    socket.connect(site.url[7..].parse().unwrap()).await.unwrap()
}

/// The start of the response to a GET, which leaves the connection open.
async fn ask(stream: &mut TcpStream, path: &str) -> String {
    let _ = stream.write_all(format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n").as_bytes()).await;
    let mut response = [0; 4096];
    let length = timeout(secs(60), stream.read(&mut response)).await.unwrap().unwrap_or(0);
    String::from_utf8_lossy(&response[..length]).into()
}

#[tokio::test]
async fn caller_who_uploads_all_before_reading_gets_its_refusal() {
    let (_setup, gateway, _) = guarding("", &route("/api", &serve(echo()).await, "")).await;
    for (path, status) in [("/api", "401"), ("/nowhere", "404"), ("/oauth/token", "413")] {
        let mut stream = connect(&gateway.site).await;
        let head = format!(
            "POST {path} HTTP/1.1\r\nhost: a\r\ncontent-type: application/x-www-form-urlencoded\r\ncontent-length: {}\r\n\r\n",
            16 << 20
        );
        stream.write_all(&[head.into_bytes(), vec![b'x'; 16 << 20]].concat()).await.unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        assert_eq!(&response[9..12], status);
    }
}

#[tokio::test]
async fn one_address_can_have_every_connection_until_another_wants_one() {
    let upstream =
        serve(Router::new().fallback(crate::open_streams::silent("text/event-stream"))).await;
    for path in ["/healthz", "/events"] {
        let (_setup, gateway, _) =
            guarding("limits.connections = 8", &route("/events", &upstream, "public = true")).await;
        let mut crowd = Vec::new();
        for number in 0..20 {
            crowd.push(connect_from([127, 0, 0, 2], &gateway.site).await);
            if number < 7 {
                assert_has(ask(&mut crowd[number], path).await, " 200 ");
            }
        }
        let mut others = Vec::new();
        for number in 0..3 {
            others.push(connect_from([127, 0, 0, 3], &gateway.site).await);
            assert_has(ask(&mut others[number], "/healthz").await, " 200 ");
        }
        gateway.printed("address=127.0.0.2").await;
    }
}

#[tokio::test]
async fn trusted_proxy_is_never_evicted() {
    let setup =
        Setup::new(file("limits.connections = 2\ntrusted_proxies = [\"127.0.0.2\"]", "", ""));
    let gateway = setup.serve().await;
    let mut held = [
        connect_from([127, 0, 0, 2], &gateway.site).await,
        connect_from([127, 0, 0, 2], &gateway.site).await,
    ];
    assert!(timeout(Duration::from_millis(300), raw(&gateway.site, "/healthz", "")).await.is_err());
    for stream in &mut held {
        assert_has(ask(stream, "/healthz").await, " 200 ");
    }
}

#[tokio::test]
async fn descriptor_limit_is_raised_or_the_connections_are_fitted_to_it() {
    let setup = Setup::new(file("limits.connections = 300", "", ""));
    let under = async |limit: &str| {
        let script = format!("ulimit {limit} && exec \"$0\" \"$@\"");
        Process::start(&mut setup.command_of("sh", &["-c", &script, gateway_program(), "serve"]))
            .await
    };
    let (raised, mut held) = (under("-Sn 128").await, Vec::new());
    for number in 0..200 {
        held.push(connect(&raised.site).await);
        assert_has(ask(&mut held[number], "/healthz").await, " 200 ");
    }
    under("-n 256").await.printed("connections=96").await;
}

#[tokio::test]
async fn idle_connection_outlasts_the_header_timeout_and_a_slow_second_head_does_not() {
    let setup = Setup::new(file("limits.header_timeout = \"500ms\"", "", ""));
    let gateway = setup.serve().await;
    let mut stream = connect(&gateway.site).await;
    assert_has(ask(&mut stream, "/healthz").await, " 200 ");
    tokio::time::sleep(secs(2)).await;
    assert_has(ask(&mut stream, "/healthz").await, " 200 ");
    stream.write_all(b"GET / HTTP/1.1\r\nhost").await.unwrap();
    assert_eq!(timeout(secs(30), stream.read(&mut [0])).await.unwrap().unwrap_or(0), 0);
}

#[tokio::test]
async fn request_that_the_rfcs_forbid_or_that_could_mislead_an_upstream_does_not_pass() {
    let (_setup, gateway, _) =
        guarding("", &route("/", &serve(echo()).await, "public = true")).await;
    for (start, status, seen) in [
        ("GET / HTTP/1.1\r\n", "400", "exactly one Host"),
        ("GET / HTTP/1.1\r\nhost: a\r\nhost: a\r\n", "400", "exactly one Host"),
        ("GET / HTTP/1.1\r\nhost: a/b\r\n", "400", "not a name"),
        ("GET / HTTP/1.1\r\nhost: a:65536\r\n", "400", "not a name"),
        ("GET / HTTP/1.1\r\nhost: a:1:2\r\n", "400", "not a name"),
        ("GET / HTTP/1.1\r\nhost: :80\r\n", "400", "not a name"),
        ("GET / HTTP/1.1\r\nhost: [::1\r\n", "400", "not a name"),
        ("GET / HTTP/1.1\r\nhost: [:::::::::]\r\n", "400", "not a name"),
        ("GET / HTTP/1.1\r\nhost: [::1]:65535\r\n", "200", r#""x-forwarded-host":"[::1]:65535""#),
        ("GET http://me@a/ HTTP/1.1\r\nhost: a\r\n", "400", "not a name"),
        ("GET http://target HTTP/1.1\r\nhost: a\r\n", "200", r#""x-forwarded-host":"target""#),
        ("GET / HTTP/1.0\r\n", "200", r#""uri":"/""#),
        ("POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip, chunked\r\n", "501", "chunked"),
        ("CONNECT / HTTP/1.1\r\nhost: a\r\n", "501", "CONNECT"),
        ("TRACE / HTTP/1.1\r\nhost: a\r\n", "501", "TRACE"),
        ("OPTIONS / HTTP/1.1\r\nhost: a\r\nmax-forwards: 3\r\n", "200", r#""max-forwards":"2""#),
        ("OPTIONS / HTTP/1.1\r\nhost: a\r\nmax-forwards: 0\r\n", "200", "content-length: 0"),
    ] {
        let response = exchange(&gateway.site, format!("{start}connection: close\r\n\r\n")).await;
        assert!(&response[9..12] == status && response.contains(seen), "{start}: {response}");
    }
}

#[tokio::test]
async fn blocked_log_stalls_no_request_and_its_lost_lines_are_counted() {
    let (public, private) = (free_port(), free_port());
    let top = format!("metrics_listen = \"127.0.0.1:{private}\"\nlog.requests = true");
    let setup =
        Setup::new(file(&top, "", "").replace("127.0.0.1:0", &format!("127.0.0.1:{public}")));
    let _never_read =
        setup.command(&["serve"]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let [public, private] =
        [public, private].map(|port| Site::new(format!("http://127.0.0.1:{port}")));
    eventually("it listens", async || {
        Answer::try_to(public.request(reqwest::Method::GET, "/")).await.is_ok()
    })
    .await;
    let mut stream = connect(&public).await;
    for _ in 0..5000 {
        assert_has(ask(&mut stream, "/nowhere").await, " 404 ");
    }
    assert_has(private.get("/metrics").await.text, "oauth_gateway_log_lines_dropped_total ");
}
