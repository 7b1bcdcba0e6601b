//! A closed-loop load generator that checks every reply, and the server processes that it aims at.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tower_oauth_compare::{FORM, SECRET, basic, percentile};

pub const CONNECTIONS: usize = 64;
/// Many short turns, so that all servers meet the same moods of a shared machine.
const TURNS: usize = 100;
const TURN: Duration = Duration::from_millis(80);
const WARM_UP_TURNS: usize = 10;
pub const ROUND: Duration = Duration::from_secs(1);

/// Where CPU time is compared, the generator never sleeps: the slower servers alone would pay for waking
/// it. Where rates are, it must leave the core to the database.
pub static STAYS_AWAKE: AtomicBool = AtomicBool::new(true);

pub struct Server {
    child: Child,
    pub url: String,
}

impl Server {
    pub fn start(mut command: Command) -> Self {
        let mut child = command
            .env("SECRET", SECRET)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut lines =
            BufReader::new(child.stdout.as_mut().unwrap()).lines().map_while(Result::ok);
        let url = lines.find_map(|line| line.strip_prefix("Listening on ").map(String::from));
        Self { url: url.unwrap_or_else(|| panic!("{command:?} did not start")), child }
    }

    pub fn of_kind(kind: &str, store: &str) -> Self {
        Self::start(crate::myself("0", &["--serve", kind, store]))
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// User and system time of all its threads, in seconds.
    fn cpu_time(&self) -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        let fields = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2);
        fields.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
    }

    pub async fn connect(&self) -> Connection {
        let stream = TcpStream::connect(&self.url["http://".len()..]).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Connection { stream, buffer: Vec::with_capacity(4096) }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill().and(self.child.wait());
    }
}

pub struct Connection {
    stream: TcpStream,
    buffer: Vec<u8>,
}

impl Connection {
    /// The reply's status and body.
    pub async fn send(&mut self, request: &str) -> (u16, &[u8]) {
        self.stream.write_all(request.as_bytes()).await.unwrap();
        self.buffer.clear();
        loop {
            assert_ne!(
                self.stream.read_buf(&mut self.buffer).await.unwrap(),
                0,
                "the server hung up"
            );
            let mut headers = [httparse::EMPTY_HEADER; 32];
            let mut reply = httparse::Response::new(&mut headers);
            if let httparse::Status::Complete(head) = reply.parse(&self.buffer).unwrap() {
                let length = reply
                    .headers
                    .iter()
                    .find(|header| header.name.eq_ignore_ascii_case("content-length"));
                let length: usize =
                    std::str::from_utf8(length.unwrap().value).unwrap().parse().unwrap();
                if self.buffer.len() == head + length {
                    return (reply.code.unwrap(), &self.buffer[head..]);
                }
            }
        }
    }

    /// Those of the last reply.
    pub fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        let lines =
            std::str::from_utf8(&self.buffer).unwrap().lines().take_while(|line| !line.is_empty());
        lines
            .filter_map(|line| line.split_once(": "))
            .filter(move |(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }

    /// Waits for an event stream's first event.
    pub async fn open_stream(&mut self, request: &str) {
        self.stream.write_all(request.as_bytes()).await.unwrap();
        while !String::from_utf8_lossy(&self.buffer).contains("data:") {
            assert!(
                self.stream.read_buf(&mut self.buffer).await.unwrap() > 0
                    && self.buffer.starts_with(b"HTTP/1.1 200")
            );
        }
    }

    /// The body of a 200 that has `marker` in it.
    pub async fn expect(&mut self, request: &str, marker: &str) -> &[u8] {
        let (status, body) = self.send(request).await;
        let text = std::str::from_utf8(body).unwrap();
        assert!(status == 200 && text.contains(marker), "not a success: {status} {text}");
        body
    }
}

pub fn post(path: &str, client: &str, form: &str) -> String {
    let (authorization, length) = (basic(client), form.len());
    format!(
        "POST {path} HTTP/1.1\r\nhost: a\r\nauthorization: {authorization}\r\ncontent-type: {FORM}\r\ncontent-length: {length}\r\n\r\n{form}"
    )
}

pub fn get(token: &str) -> String {
    format!("GET /api HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {token}\r\n\r\n")
}

#[derive(Clone, Copy)]
pub struct Figures {
    /// Server CPU time for one request, in µs.
    pub cpu: f64,
    pub per_second: f64,
    pub p99_ms: f64,
}

impl std::fmt::Display for Figures {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.1} µs, {:.0}/s, p99 {:.1} ms", self.cpu, self.per_second, self.p99_ms)
    }
}

/// Open connections to a server, and what has been measured on them.
struct Load<'a> {
    server: &'a Server,
    connections: Vec<Connection>,
    cpu_before: f64,
    spent: Duration,
    latencies: Vec<f64>,
}

impl<'a> Load<'a> {
    async fn new(server: &'a Server, connections: usize) -> Self {
        let connections = join_all((0..connections).map(|_| server.connect())).await;
        Self {
            server,
            connections,
            cpu_before: server.cpu_time(),
            spent: Duration::ZERO,
            latencies: Vec::new(),
        }
    }

    fn forget(&mut self) {
        (self.cpu_before, self.spent, self.latencies) =
            (self.server.cpu_time(), Duration::ZERO, Vec::new());
    }

    async fn run(&mut self, time: Duration, request: impl AsyncFn(&mut Connection)) {
        let awake = tokio::spawn(async {
            while STAYS_AWAKE.load(Relaxed) {
                tokio::task::yield_now().await;
            }
        });
        let started = Instant::now();
        let run = async |connection: &mut Connection| {
            let mut latencies = Vec::new();
            while let sent = Instant::now()
                && sent - started < time
            {
                request(connection).await;
                latencies.push(sent.elapsed().as_secs_f64() * 1e3);
            }
            latencies
        };
        self.latencies.extend(
            join_all(self.connections.iter_mut().map(|connection| run(connection))).await.concat(),
        );
        self.spent += started.elapsed();
        awake.abort();
    }

    fn figures(self) -> Figures {
        let count = self.latencies.len() as f64;
        Figures {
            cpu: (self.server.cpu_time() - self.cpu_before) * 1e6 / count,
            per_second: count / self.spent.as_secs_f64(),
            p99_ms: percentile(self.latencies, 0.99),
        }
    }
}

pub async fn drive(
    server: &Server,
    connections: usize,
    time: Duration,
    request: impl AsyncFn(&mut Connection),
) -> Figures {
    let mut load = Load::new(server, connections).await;
    load.run(time, request).await;
    load.figures()
}

/// The figures of each server, over all of its turns but those that warm it up.
pub async fn interleave<const N: usize>(
    servers: [&Server; N],
    request: impl AsyncFn(usize, &mut Connection),
) -> [Figures; N] {
    let mut loads = join_all(servers.map(|server| Load::new(server, CONNECTIONS))).await;
    for turn in 0..WARM_UP_TURNS + TURNS {
        for (index, load) in loads.iter_mut().enumerate() {
            if turn == WARM_UP_TURNS {
                load.forget();
            }
            load.run(TURN, async |connection| request(index, connection).await).await;
        }
    }
    let mut figures = loads.into_iter().map(Load::figures);
    std::array::from_fn(|_| figures.next().unwrap())
}
