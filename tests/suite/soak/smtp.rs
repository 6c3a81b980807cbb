//! An unreliable SMTP server. It defers messages, and disconnects before or after accepting one.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

type Recipients = Arc<Mutex<BTreeSet<(String, String)>>>;

pub struct Smtp {
    pub port: u16,
    /// The recipient and the subject of each accepted message.
    pub recipients: Recipients,
}

impl Smtp {
    pub async fn start(seed: u64, faults_stopped: &Arc<AtomicBool>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let recipients = Recipients::default();
        let mut rng = Rng::with_seed(seed);
        let faults_stopped = faults_stopped.clone();
        let accepted = recipients.clone();
        tokio::spawn(async move {
            loop {
                let (stream, _) = listener.accept().await.unwrap();
                tokio::spawn(serve_connection(
                    stream,
                    rng.fork(),
                    faults_stopped.clone(),
                    accepted.clone(),
                ));
            }
        });
        Self { port, recipients }
    }
}

async fn serve_connection(
    mut stream: TcpStream,
    mut rng: Rng,
    faults_stopped: Arc<AtomicBool>,
    accepted: Recipients,
) -> Option<()> {
    let (reader, mut writer) = stream.split();
    let mut lines = BufReader::new(reader).lines();
    let mut to = String::new();
    let mut reply_code = "220";
    let mut subject = String::new();
    loop {
        writer.write_all(format!("{reply_code} soak\r\n").as_bytes()).await.ok()?;
        let mut line = lines.next_line().await.ok()??;
        while reply_code == "354" && line != "." {
            subject = line.strip_prefix("Subject: ").map_or(subject, str::to_owned);
            line = lines.next_line().await.ok()??;
        }

        // 0 defers the command, 1 disconnects before accepting a message, and 2 disconnects after.
        let roll = if faults_stopped.load(Ordering::SeqCst) { u8::MAX } else { rng.u8(..40) };
        if let Some(address) = line.strip_prefix("RCPT TO:<") {
            to = address.trim_end_matches('>').to_owned();
        } else if line == "." && roll > 1 {
            accepted.lock().unwrap().insert((to.clone(), subject.clone()));
        }
        reply_code = match (roll, line.as_str()) {
            (0, _) => "451",
            (1 | 2, _) => return None,
            (_, "DATA") => "354",
            _ => "250",
        };
    }
}
