//! The same requests with ten times the data, spread over all of it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Instant;

use futures_util::{StreamExt, stream};
use tower_oauth::store::SqliteStore;
use tower_oauth_compare::{ask, basic, client, field, resident, row, server};

use crate::load::{CONNECTIONS, Connection, ROUND, Server, drive, interleave, post};
use crate::over_http::{folder, refresh_next, token};

const SIZES: [usize; 2] = [100_000, 1_000_000];

/// A store with `size` grants, as many log entries, and a tenth as many clients.
async fn fill(path: &str, size: usize) -> VecDeque<String> {
    let builder = server("http://127.0.0.1").store(SqliteStore::open(path).await.unwrap());
    let (server, job) =
        (builder.access_token_ttl(3600 * ROUND).build().await.unwrap(), basic("job"));
    let one = async |number: usize| {
        let tokens = ask(&server, &job, format!("grant_type=seed&owner=user{number}")).await;
        assert!(server.revoke_token(&field(&tokens, "access_token")).await.unwrap());
        if number.is_multiple_of(10) {
            server.add_client(client(&format!("client{}", number / 10))).await.unwrap();
        }
        field(&tokens, "refresh_token")
    };
    let mut tokens: Vec<_> = stream::iter(0..size).map(one).buffer_unordered(1024).collect().await;
    fastrand::shuffle(&mut tokens);
    tokens.into()
}

pub async fn run() {
    let (folder, mut servers, mut grants, mut starts) =
        (folder(), Vec::new(), Vec::new(), Vec::new());
    for size in SIZES {
        let path = folder.path().join(size.to_string()).to_str().unwrap().to_owned();
        grants.push(RefCell::new(fill(&path, size).await));
        let started = Instant::now();
        let server = Server::of_kind("ours", &path);
        starts.push((started.elapsed().as_secs_f64(), resident(server.id())));
        servers.push(server);
    }
    let servers = [&servers[0], &servers[1]];
    let (time, memory) = (starts[1].0 / starts[0].0, starts[1].1 / starts[0].1);
    let measured = format!(
        "{:.2} s and {:.0} MB, then {:.2} s and {:.0} MB",
        starts[0].0, starts[0].1, starts[1].0, starts[1].1
    );
    row(
        "Ten times the data, start-up",
        format!("{measured}: {time:.1}× and {memory:.1}×"),
        "at most 10×",
        Some(time.max(memory) <= 10.0),
    );

    let mut live = Vec::new();
    for (server, size) in servers.into_iter().zip(SIZES) {
        let (next, requests) = (Cell::new(0), RefCell::new(Vec::new()));
        let warm = async |connection: &mut Connection| {
            let token =
                token(connection, &format!("client{}", next.replace(next.get() + 1) % (size / 10)))
                    .await;
            requests.borrow_mut().push(post("/oauth/introspect", "api", &format!("token={token}")));
        };
        while next.get() < size / 10 {
            drive(server, CONNECTIONS, ROUND, &warm).await;
        }
        live.push(requests.take());
    }
    let issuing = interleave(servers, async |index, connection| {
        _ = token(connection, &format!("client{}", fastrand::usize(..SIZES[index] / 10))).await
    })
    .await;
    let asking = interleave(servers, async |index, connection| {
        _ = connection.expect(fastrand::choice(&live[index]).unwrap(), r#""active":true"#).await
    })
    .await;
    let refreshing = interleave(servers, async |index, connection| {
        refresh_next(connection, &grants[index]).await
    })
    .await;
    for (work, [small, large]) in
        [("issuing", issuing), ("introspection", asking), ("refresh", refreshing)]
    {
        let cost = large.cpu / small.cpu;
        row(
            &format!("Ten times the data, {work}"),
            format!("{:.1} µs, then {:.1} µs: {cost:.2}×", small.cpu, large.cpu),
            "at most 1.5×",
            Some(cost <= 1.5),
        );
    }
}
