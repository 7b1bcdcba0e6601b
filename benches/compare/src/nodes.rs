//! One node and two, with PostgreSQL 2 ms away.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use tower_oauth_compare::{median, row};

use crate::load::{CONNECTIONS, Connection, ROUND, Server, drive};
use crate::over_http::{refresh_next, seed};

const DELAY: Duration = Duration::from_millis(2);

/// The URL of a relay that holds back what is sent to the database.
fn distant_database() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url =
        format!("postgres://oauth@{}/postgres?sslmode=disable", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut node in listener.incoming().flatten() {
            node.set_nodelay(true).unwrap();
            let mut database =
                UnixStream::connect(std::env::var("POSTGRES_SOCKET").unwrap()).unwrap();
            let (mut replies, mut back, (hold, held)) =
                (database.try_clone().unwrap(), node.try_clone().unwrap(), mpsc::channel());
            thread::spawn(move || std::io::copy(&mut replies, &mut back));
            thread::spawn(move || {
                let mut buffer = vec![0; 1 << 16];
                while let Ok(length @ 1..) = node.read(&mut buffer) {
                    let _ = hold.send((Instant::now() + DELAY, buffer[..length].to_vec()));
                }
            });
            thread::spawn(move || {
                for (due, bytes) in held {
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    let _ = database.write_all(&bytes);
                }
                database.shutdown(std::net::Shutdown::Both)
            });
        }
    });
    url
}

pub async fn run() {
    let url = distant_database();
    let nodes = [(); 2].map(|()| Server::of_kind("ours", &url));
    let tokens = seed(&nodes[0]).await;
    let load = |node| {
        drive(node, CONNECTIONS, ROUND, async |connection: &mut Connection| {
            refresh_next(connection, &tokens).await
        })
    };
    let (mut alone, mut together) = (Vec::new(), Vec::new());
    for _ in 0..7 {
        alone.push(load(&nodes[0]).await.per_second);
        let (first, second) = tokio::join!(load(&nodes[0]), load(&nodes[1]));
        together.push(first.per_second + second.per_second);
    }
    let (one, two) = (median(alone), median(together));
    let measured = format!("{one:.0}/s on one node, {two:.0}/s on two: {:.2}×", two / one);
    row("Refresh, PostgreSQL 2 ms away", measured, "1.6×", Some(two >= 1.6 * one));
}
